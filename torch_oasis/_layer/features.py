"""The `NystromFeatures` layer."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._runtime.comm import Group
from .._runtime.session import session
from .._selection.options import Options
from ..kernels._hooks import note_landmarks
from ..kernels._names import KernelLike
from .fitting import LayerFitter, fitter
from .state import LayerState, feature_map, learns


class NystromFeatures(LayerState):
    """Features Φ(x) = K(x, landmarks) L⁻ᵀ Q, whose inner products approximate the kernel.

    L is the Cholesky factor of the landmarks' kernel matrix, and Q is a rotation that only
    `refresh` changes. The state has fixed shapes; slots beyond `rank` are inert.

    Args:
        in_features: The width d of the input.
        num_landmarks: The width m of the output, and the most landmarks to choose.
        kernel: A name, a `Kernel` or a callable. One with parameters is shared, like any
            submodule; any other is copied.
        method: The rule that chooses landmarks; see `select_landmarks`, also for `tol`,
            `trace_tol`, `time_limit`, `seed`, `memory_limit` and `progress`.
        learn_landmarks: Whether the landmarks are a parameter.
        device: Where the state lives and fitting runs.
        dtype: The state's dtype. It is never less than float32, and float64 data widens it.

    Attributes:
        landmarks: `(m, d)`. The first `rank` rows are in use.
        indices: `(m,)` row numbers of the landmarks in the fitted data, or -1 where there is none.
        kernel: The kernel, with any automatic bandwidth filled in.

    Example:
        >>> layer = NystromFeatures(8, 32).fit(torch.randn(500, 8))
        >>> layer(torch.randn(4, 10, 8)).shape
        torch.Size([4, 10, 32])
    """

    def __init__(
        self,
        in_features: int,
        num_landmarks: int,
        kernel: KernelLike = "gaussian",
        *,
        method: str = "oasis",
        learn_landmarks: bool = False,
        tol: float | None = None,
        trace_tol: float | None = None,
        time_limit: float | None = None,
        seed: int = 0,
        memory_limit: int | None = None,
        progress: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = Options(
            num_landmarks, method, tol, trace_tol, time_limit, None, seed, memory_limit, progress
        )
        super().__init__(in_features, options.num_landmarks, kernel, learn_landmarks, device, dtype)
        self._options = options

    def fit(self, data: Any, targets: Any = None, *, group: Group = None) -> Self:
        """Choose landmarks from any source that `select_landmarks` takes.

        A fit that fails leaves the earlier state.
        """
        steps = layer_fitter(self)
        with session(group, self.landmarks.device) as comm:
            steps.install(steps.job(data, targets, comm).select().selection, comm)
        return self

    def fit_transform(self, data: Any, targets: Any = None, *, group: Group = None) -> Tensor:
        """`fit`, and return this rank's features, which selection has already computed.

        The result has no gradient.
        """
        steps = layer_fitter(self)
        with session(group, self.landmarks.device) as comm:
            job = steps.job(data, targets, comm)
            selection, features = job.select(padded=True)
            steps.install(selection, comm)
            if features is None or learns(self):
                features = feature_map(self, job.shard.rows.dtype).of(job.shard.rows)
        return job.shard.form.restore(features)

    def refresh(
        self,
        data: Any,
        targets: Any = None,
        *,
        group: Group = None,
        optimizers: Iterable[torch.optim.Optimizer] = (),
    ) -> Self:
        """Choose new landmarks, and rotate their features onto the old ones over `data`.

        Whatever was trained on the layer's output stays valid. An automatic bandwidth is
        estimated again. On an unfitted layer this is `fit`, except that learnable landmarks
        always keep their dtype.

        Args:
            optimizers: Their state for learnable landmarks that move is cleared.
        """
        layer_fitter(self).refresh(data, targets, group, optimizers)
        return self

    def set_landmarks(self, points: Any) -> Self:
        """Use your own `(k, d)` points, in their order, with k at most `num_landmarks`.

        Points that depend on the others, such as duplicates, are dropped. An automatic
        bandwidth is taken from the points, unless a fit has already set it.
        """
        steps = LayerFitter(self, Options(self.num_landmarks, progress=False))
        with session(None) as comm:
            job = steps.job(points, None, comm, names=self._column_names)
            if job.shard.total > self.num_landmarks:
                raise ValueError(
                    f"Got {job.shard.total} points for num_landmarks={self.num_landmarks}; "
                    "pass fewer, or call fit to choose among them."
                )
            selection = job.select(refit=not self.is_fitted).selection
            assert selection.indices is not None
            note_landmarks(selection.kernel, selection.indices.sort().values)
            steps.install(selection, comm, order=selection.indices.argsort())
        return self

    def extra_repr(self) -> str:
        method = self._options.method
        return f"in_features={self.in_features}, num_landmarks={self.num_landmarks}, {method=}"

    def _arguments(self) -> dict[str, Any]:
        options = self._options.shared()
        del options["start"]
        learn = isinstance(self.landmarks, nn.Parameter)
        return {
            "in_features": self.in_features,
            "kernel": self.kernel,
            "learn_landmarks": learn,
        } | options


def layer_fitter(layer: NystromFeatures) -> LayerFitter:
    """The fitter of a layer, with the options that the layer was given."""
    return LayerFitter(layer, layer._options)


fitter.register(NystromFeatures, layer_fitter)
