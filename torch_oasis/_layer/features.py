"""The `NystromFeatures` layer."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._data import as_input, as_matrix, shaped_like
from .._fitting.job import Job
from .._runtime import checks, memory
from .._runtime.comm import Comm, Group
from .._runtime.module import Model, counter
from .._runtime.precision import default_device, full_precision, working
from .._runtime.session import session
from .._selection.options import Options
from .._selection.result import Selection
from .._selection.rules import RULES
from ..kernels._feature_map import FeatureMap
from ..kernels._names import KernelLike, as_kernel
from .alignment import Report, forget_rows, procrustes
from .whitening import checksum, unexplained_trace, whitening


class NystromFeatures(Model):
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

    landmarks: Tensor
    indices: Tensor
    projection: Tensor  # L⁻ᵀ Q, as of `checksum`
    rotation: Tensor
    used: Tensor  # the rank, or -1 before a fit
    checksum: Tensor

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
        super().__init__()
        self._options = Options(
            num_landmarks, method, tol, trace_tol, time_limit, None, seed, memory_limit, progress
        )
        self.in_features = d = checks.count("in_features", in_features)
        self.num_landmarks = m = self._options.num_landmarks
        place = default_device() if device is None else torch.device(device)
        dtype = working(dtype or torch.get_default_dtype())
        needed, what = dtype.itemsize * m * (2 * m + d), f"A layer with num_landmarks={m:,}"
        memory.require_free(needed, place, what, "ask for fewer landmarks")
        self.kernel = as_kernel(kernel)._for_module().to(place)
        landmarks = memory.zeros(m, d, dtype, place)
        if learn_landmarks:
            self.landmarks = nn.Parameter(landmarks)
        else:
            self.register_buffer("landmarks", landmarks)
        self.register_buffer("indices", torch.full((m,), -1, device=place))
        self.register_buffer("projection", memory.zeros(m, m, dtype, place))
        self.register_buffer("rotation", memory.zeros(m, m, dtype, place).fill_diagonal_(1))
        self.register_buffer("used", counter(-1, place))
        self.register_buffer("checksum", torch.tensor(0, device=place))
        self.register_load_state_dict_post_hook(_after_load)

    @property
    def rank(self) -> int:
        """The number of landmarks in use: 0 before a fit."""
        return max(round(float(self.used)), 0)

    @property
    def is_fitted(self) -> bool:
        """Whether the layer has landmarks, from a fit, `set_landmarks` or a loaded state."""
        return float(self.used) >= 0

    def forward(self, x: Any) -> Tensor:
        """Map `(*, in_features)` to `(*, num_landmarks)`, in the input's floating dtype."""
        return self._transform(x)

    def fit(self, data: Any, targets: Any = None, *, group: Group = None) -> Self:
        """Choose landmarks from any source that `select_landmarks` takes.

        A fit that fails leaves the earlier state.
        """
        with session(group) as comm:
            self._install(self._job(data, targets, comm).select().selection, comm)
        return self

    def fit_transform(self, data: Any, targets: Any = None, *, group: Group = None) -> Tensor:
        """`fit`, and return this rank's features, which selection has already computed.

        The result has no gradient.
        """
        with session(group) as comm:
            job = self._job(data, targets, comm)
            selection, features = job.select(padded=True)
            self._install(selection, comm)
            if features is None or self._learnable():
                features = self._map(job.shard.rows.dtype).of(job.shard.rows)
        return shaped_like(data, features)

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
        with session(None) as comm:
            points = as_matrix(points, self.in_features)
            if points.shape[0] > self.num_landmarks:
                raise ValueError(
                    f"Got {points.shape[0]} points for num_landmarks={self.num_landmarks}; "
                    "pass fewer, or call fit to choose among them."
                )
            job = self._job(points, None, comm, Options(self.num_landmarks, progress=False))
            selection = job.select(refit=not self.is_fitted).selection
            assert selection.indices is not None
            selection.kernel._after_selection(selection.indices.sort().values)
            self._install(selection, comm, order=selection.indices.argsort())
        return self

    def extra_repr(self) -> str:
        method = self._options.method
        return f"in_features={self.in_features}, num_landmarks={self.num_landmarks}, {method=}"

    def _transform(self, x: Any, weight: Tensor | None = None) -> Tensor:
        """The features of any source, times `weight` if it is given."""
        source = as_input(x, self.in_features)
        features = self._map(source.dtype)
        features = features if weight is None else features.then(weight)
        return shaped_like(
            x, features(source) if isinstance(source, Tensor) else features.of(source)
        )

    @property
    def _wants_targets(self) -> bool:
        return RULES[self._options.method].needs_targets

    def _drift(self, x: Tensor) -> Tensor:
        """The unexplained and total trace of these rows, on the scale of `Report.residual`."""
        return unexplained_trace(self.kernel, self.landmarks[: self.rank], x)

    def _refresh(
        self, data: Any, targets: Any, group: Group, optimizers: Iterable[torch.optim.Optimizer]
    ) -> Report:
        with session(group) as comm, full_precision(self.landmarks.device):
            # DDP stops averaging the gradient of a parameter whose dtype has changed.
            job = self._job(data, targets, comm, widen=not isinstance(self.landmarks, nn.Parameter))
            comm.agree(fitted=self.is_fitted)
            selection, _ = job.select()
            rotation, error = None, 0.0
            if self.is_fitted:
                rotation, error = procrustes(self._pairs(selection, job), self.rotation, comm)
            before = self.landmarks.clone()
            self._install(selection, comm, rotation=rotation)
            forget_rows(optimizers, self.landmarks, (self.landmarks != before).any(1))
        residual = float(selection.trace_errors[-1]) if selection.rank else 0.0
        return Report(selection.rank, residual, error)

    def _pairs(self, selection: Selection, job: Job) -> Iterator[tuple[Tensor, Tensor]]:
        rows = job.shard.rows
        old = self._map(rows.dtype)
        for _, x, new in selection._map(rows.dtype).tiles(rows):
            yield nn.functional.pad(new, (0, self.num_landmarks - selection.rank)), old(x)

    def _job(
        self, data: Any, targets: Any, comm: Comm, options: Options | None = None, **form: Any
    ) -> Job:
        like = self.landmarks
        form |= {"width": self.in_features, "dtype": like.dtype, "device": like.device}
        return Job(data, targets, self.kernel, replace(options or self._options), comm, **form)

    def _install(
        self,
        selection: Selection,
        comm: Comm,
        *,
        rotation: Tensor | None = None,
        order: Tensor | None = None,
    ) -> None:
        """Make a selection the state. Everything that can fail comes before the first write."""
        m, rank, device = self.num_landmarks, selection.rank, self.landmarks.device
        points = selection.landmarks if order is None else selection.landmarks[order]
        # Unused slots repeat a landmark, so that they do not shift the kernel's centring.
        landmarks = (
            points[:1].expand(m, -1).clone() if rank else points.new_zeros(m, self.in_features)
        )
        landmarks[:rank] = points
        indices, used = torch.full((m,), -1, device=device), counter(rank, device)
        if selection.indices is not None and order is None:
            indices[:rank] = selection.indices
        if order is not None or self._learnable():
            projection = whitening(selection.kernel, landmarks, used)
        else:
            projection = nn.functional.pad(selection._projection, (0, m - rank, 0, m - rank))
        if rotation is None:
            rotation = torch.eye(m, dtype=landmarks.dtype, device=device)
        else:
            rotation = rotation.to(landmarks.dtype)
            projection = projection @ rotation
        projection = comm.broadcast(projection)
        if selection.kernel is not self.kernel:
            self.kernel.load_state_dict(selection.kernel.state_dict())
        for name, value in zip(
            ("landmarks", "indices", "used", "projection", "rotation"),
            (landmarks, indices, used, projection, rotation),
            strict=True,
        ):
            self._assign(name, value)
        self._assign("checksum", self._checksum())

    def _map(self, dtype: torch.dtype) -> FeatureMap:
        if torch.compiler.is_compiling():
            torch._assert_async(self.used >= 0, "NystromFeatures is not fitted; call fit(data).")
        elif not self.is_fitted:
            raise self._unfitted()
        if self._learnable() and (torch.is_grad_enabled() or torch.compiler.is_compiling()):
            return FeatureMap(self.kernel, self.landmarks, self._current_projection(), dtype)
        if not torch.compiler.is_compiling():
            self._synchronise()
        if not torch.is_grad_enabled():
            return FeatureMap(self.kernel, self.landmarks, self.projection, dtype)
        # DDP and refreshes overwrite buffers in place, perhaps before this graph's backward pass.
        return FeatureMap(self.kernel, self.landmarks.clone(), self.projection.clone(), dtype)

    def _learnable(self) -> bool:
        inputs = (self.landmarks, *self.kernel.parameters())
        return any(each.requires_grad for each in inputs)

    def _current_projection(self) -> Tensor:
        whitener = whitening(self.kernel, self.landmarks, self.used)
        with full_precision(whitener.device):
            return whitener @ self.rotation.to(whitener.dtype, copy=True)

    def _synchronise(self) -> None:
        """Recompute the stored projection if the landmarks or kernel changed, by any route."""
        if (current := self._checksum()) != self.checksum:
            with torch.no_grad():
                self._assign("projection", self._current_projection())
                self._assign("checksum", current)

    def _checksum(self) -> Tensor:
        state = (
            self.landmarks,
            self.used.round().int(),
            *self.kernel.parameters(),
            *self.kernel.buffers(),
        )
        return checksum(state, self.kernel._settings(), self.landmarks.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        _after_load(self)
        return self

    def _arguments(self) -> dict[str, Any]:
        options = self._options.shared()
        del options["start"]
        learn = isinstance(self.landmarks, nn.Parameter)
        return {
            "in_features": self.in_features,
            "kernel": self.kernel,
            "learn_landmarks": learn,
        } | options


def _after_load(layer: NystromFeatures, keys: Any = None) -> None:
    """Compiled graphs cannot verify the checksum, so casts and loads do it for them."""
    if not layer.used.is_meta and layer.is_fitted and not layer._learnable():
        layer._synchronise()
