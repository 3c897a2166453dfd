"""The `NystromFeatures` layer."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._data import Needs, Shard
from .._runtime.collective import collective
from .._runtime.comm import Comm, Group
from .._runtime.install import install
from .._runtime.sharding import gathered, is_sharded
from .._selection.landmarks import open_for_selection
from .._selection.options import Options
from .._selection.rules import RULES
from ..kernels._names import KernelLike
from .compute import LayerFit, reselect_for, select_for, take_as_landmarks
from .fitting import Data
from .forward import LayerForward
from .whitening import unexplained_trace


class NystromFeatures(LayerForward):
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
        self._fit(Data(data, targets), group)
        return self

    def fit_transform(self, data: Any, targets: Any = None, *, group: Group = None) -> Tensor:
        """`fit`, and return this rank's features, which selection has already computed.

        The result has no gradient.
        """
        with collective(group, self._device) as comm:
            shard = self._open(Data(data, targets), comm, refresh=False)
            fit = select_for(self, shard, self._options, keep_features=True)
            features = fit.map.of(shard.rows) if fit.features is None else fit.features
        install(self, fit.state, comm)
        return shard.arrangement.restore(features)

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
        self._refresh(data, targets, group, optimizers)
        return self

    def set_landmarks(self, points: Any) -> Self:
        """Use your own `(k, d)` points, in their order, with k at most `num_landmarks`.

        Points that depend on the others, such as duplicates, are dropped. An automatic
        bandwidth is taken from the points, unless a fit has already set it.
        """
        options = Options(self.num_landmarks, progress=False)
        with collective(None) as comm:
            shard = self._open_for(Data(points), comm, options, match_columns=True)
            if shard.total > self.num_landmarks:
                raise ValueError(
                    f"Got {shard.total} points for num_landmarks={self.num_landmarks}; "
                    "pass fewer, or call fit to choose among them."
                )
            fit = take_as_landmarks(self, shard, options)
        install(self, fit.state, comm)
        return self

    def extra_repr(self) -> str:
        method = self._options.method
        return f"in_features={self.in_features}, num_landmarks={self.num_landmarks}, {method=}"

    def _open(self, data: Data, comm: Comm, refresh: bool) -> Shard:
        # DDP stops averaging the gradient of a parameter whose dtype has changed.
        widen = not (refresh and self._has_parameters())
        return self._open_for(data, comm, self._options, match_columns=refresh, widen=widen)

    def _open_for(
        self,
        data: Data,
        comm: Comm,
        options: Options,
        *,
        needs: Needs = None,
        match_columns: bool = False,
        widen: bool = True,
    ) -> Shard:
        """The rows in the layer's width, dtype and device, with the targets that are needed.

        Args:
            match_columns: Whether a table's columns are matched to those of the last fit.
            widen: Whether float64 rows may raise the dtype.
        """
        return open_for_selection(
            data.rows,
            comm,
            self.kernel,
            options,
            needs=needs,
            targets=data.targets,
            weights=data.weights,
            groups=data.groups,
            names=self._column_names if match_columns else None,
            width=self.in_features,
            dtype=self.landmarks.dtype,
            device=self._device,
            widen=widen and not any(map(is_sharded, self.parameters())),
        )

    def _compute(self, shard: Shard, refresh: bool) -> LayerFit:
        if refresh:
            return reselect_for(self, shard, self._options)
        return select_for(self, shard, self._options)

    @property
    def _wants_targets(self) -> bool:
        return RULES[self._options.method].needs_targets

    def _drift(self, x: Tensor) -> Tensor:
        with gathered(self), torch.no_grad():
            return unexplained_trace(self.kernel, self.landmarks[: self.rank], x)

    def _learned_landmarks(self) -> list[Tensor]:
        return [self.landmarks] if isinstance(self.landmarks, nn.Parameter) else []

    def _arguments(self) -> dict[str, Any]:
        options = self._options.shared()
        del options["start"]
        learn = isinstance(self.landmarks, nn.Parameter)
        return {
            "in_features": self.in_features,
            "kernel": self.kernel,
            "learn_landmarks": learn,
        } | options
