"""The layer's state, and the forward pass that is a function of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._data import RemembersColumns, admit
from .._runtime import checks, memory, tracing
from .._runtime.devices import supported
from .._runtime.module import counter, reset
from .._runtime.precision import default_device, fitting, full_precision, working
from .._runtime.sharding import gathered, is_sharded, whole
from ..kernels._base import Block
from ..kernels._copies import for_module, snapshot
from ..kernels._feature_map import FeatureMap, map_dtype
from ..kernels._names import KernelLike, as_kernel
from ..kernels._routes import Route
from . import padding
from .fitting import Refreshable
from .whitening import graph_whitening, whitening
from .witness import Witness, checksum, kernel_state

_DTYPES = (torch.float32, torch.float64)


@dataclass
class Settled:
    """What holds until the state changes."""

    witness: Witness
    landmarks: Tensor  # a copy, since buffers may be overwritten before a backward pass
    blocks: dict[torch.dtype, Block]  # the kernel bound to them, in each dtype that has come


class LayerState(RemembersColumns, Refreshable):
    """All of `NystromFeatures` but its fitting. The functions below are its internal interface.

    Whatever takes a look at values is done by `_settle`, once for each change of the state.
    """

    landmarks: Tensor
    indices: Tensor
    projection: Tensor  # L⁻ᵀ Q, as of `checksum`
    rotation: Tensor
    used: Tensor  # the rank, or -1 before a fit
    checksum: Tensor
    _settled: Settled | None = None
    _routes: tuple[Route, Route] | None = None  # for float32 and float64, as last settled

    def __init__(
        self,
        in_features: int,
        num_landmarks: int,
        kernel: KernelLike,
        learn_landmarks: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        place = default_device() if device is None else torch.device(device)
        super().__init__(place)
        self.in_features = d = checks.count("in_features", in_features)
        self.num_landmarks = m = num_landmarks
        dtype = supported(working(dtype or torch.get_default_dtype()), place)
        needed, what = dtype.itemsize * m * (2 * m + d), f"A layer with num_landmarks={m:,}"
        memory.require_free(needed, place, what, "ask for fewer landmarks")
        landmarks = memory.zeros(m, d, dtype, place)
        self.kernel = for_module(as_kernel(kernel), landmarks)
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
        given = admit(x, self.in_features, self.projection.device, self._column_names)
        return given.form.restore(self._map(given.source.dtype)(given.source))

    def residuals(self, x: Any) -> Tensor:
        """Each row's k(x, x) − ‖Φ(x)‖², of shape `(*,)`: what the landmarks leave unexplained.

        It is differentiable, never negative and zero at a landmark, so it scores novelty.
        """
        given = admit(x, self.in_features, self.projection.device, self._column_names)
        return given.form.restore(self._map(given.source.dtype).residuals(given.source))

    def reset_parameters(self) -> None:
        """Return to the state of a new layer: unfitted, with the bandwidth that was given."""
        reset(self)

    def _reset(self) -> None:
        super()._reset()
        self.landmarks.detach().zero_()
        self.projection.zero_()
        self.rotation.zero_().fill_diagonal_(1)
        self.used.fill_(-1)
        self._assign("indices", torch.full_like(self.indices, -1))
        self._assign("checksum", torch.zeros_like(self.checksum))
        self._column_names = self._settled = self._routes = None

    def _learns(self) -> bool:
        """Whether the landmarks or the kernel take gradients."""
        return any(each.requires_grad for each in (self.landmarks, *self.kernel.parameters()))

    def _has_parameters(self) -> bool:
        return any(True for _ in self.parameters())

    def _after_change(self) -> None:
        self.kernel._follow(self.landmarks.dtype)
        _after_load(self)

    def _map(self, dtype: torch.dtype) -> FeatureMap:
        own, kernel = tracing.own_tensors(self), self.kernel
        landmarks = own.get("landmarks")  # faster than the attribute
        if landmarks is None:  # a wrapper or a parametrization supplies them
            landmarks = self.landmarks
        if tracing.is_traced(landmarks):
            return self._graph_map(dtype)
        tensors, settings = kernel_state(kernel)
        tensors += landmarks, own["used"], own["checksum"]
        if any(map(is_sharded, tensors)):
            return self._gathered_map(dtype)
        if tracing.needs_gradient(*tensors):
            return self._learning_map(dtype)
        settled = self._settled
        if settled is None or not settled.witness.agrees(tensors, settings):
            if tracing.hides_parameters(kernel):  # no witness could see them change
                return self._learning_map(dtype)
            settled, own = self._settle(), tracing.own_tensors(self)
        dtype = map_dtype(dtype, own["projection"])
        if dtype not in settled.blocks:
            with fitting():
                settled.blocks[dtype] = self._bound(settled.landmarks, dtype, self._route(dtype))
        block = settled.blocks[dtype]
        return FeatureMap(kernel, settled.landmarks, own["projection"], dtype, block)

    def _learning_map(self, dtype: torch.dtype) -> FeatureMap:
        """The map as a differentiable function of the landmarks and the kernel."""
        self._settled, landmarks = None, self._points()
        projection, reach, is_fitted = whitening(self.kernel, landmarks, self.used, self.rotation)
        if not is_fitted:
            raise self._unfitted()
        dtype = map_dtype(dtype, projection)
        block = self._bound(landmarks, dtype, self.kernel._route(reach, dtype, landmarks.device))
        return FeatureMap(self.kernel, landmarks, projection, dtype, block)

    def _graph_map(self, dtype: torch.dtype) -> FeatureMap:
        """The map in operations that a compiler, an exporter or `vmap` can follow."""
        known, recompute = self._graph_plan()
        kernel, landmarks = self.kernel, self._points()
        tracing.require_count(self.used, self._unfitted_message())
        projection = self.projection
        if recompute:
            projection = graph_whitening(kernel, landmarks, self.used, self.rotation)
        dtype = map_dtype(dtype, projection)
        route = self._route(dtype) if known else kernel._route(None, dtype, landmarks.device)
        block = self._bound(landmarks, dtype, route)
        return FeatureMap(kernel, landmarks, projection, dtype, block)

    def _graph_plan(self) -> tuple[bool, bool]:
        """Whether a graph may use the settled routes, and whether it must factorise for itself."""
        learning = self._learns()
        trainable = learning or len(list(self.parameters())) > 0
        if torch.compiler.is_dynamo_compiling():
            if tracing.COMPILER_PASSES_MODULES and not trainable:
                _settle_originals(self)
            # The graph outlives this moment, and what is frozen now may be trained between calls.
            return not trainable, trainable
        known = _settle_originals(self)
        if tracing.is_exported(self.landmarks):  # ONNX has no factorisation, and no gradients
            return known, not known or (learning and not tracing.is_for_onnx())
        return known, learning or (trainable and (not known or tracing.has_tangents()))

    def _gathered_map(self, dtype: torch.dtype) -> FeatureMap:
        """The map outside a forward pass of FSDP, where the parameters are in shards."""
        with gathered(self):
            landmarks = self._settle().landmarks
            return FeatureMap(snapshot(self.kernel), landmarks, self.projection, dtype)

    def _settle(self) -> Settled:
        """Bring the projection up to date with the landmarks and kernel, and choose the routes."""
        if not self.is_fitted:
            raise self._unfitted()
        with fitting():
            kernel, landmarks = self.kernel, self._points()
            current = checksum(kernel, self.landmarks, self.used)
            if current != self.checksum:
                projection = whitening(kernel, landmarks, self.used, self.rotation).projection
                self._assign("projection", projection)
                self._assign("checksum", current)
            reach, device = kernel._reach(landmarks).tolist(), landmarks.device
            single, double = (kernel._route(reach, each, device) for each in _DTYPES)
            tensors, settings = kernel_state(kernel)
            witness = Witness([*tensors, self.landmarks, self.used, self.checksum], settings)
        self._routes = single, double
        self._settled = settled = Settled(witness, landmarks, {})
        return settled

    def _points(self) -> Tensor:
        """A copy of the landmarks. Mixed precision may have narrowed the parameter."""
        return self.landmarks.to(working(self.landmarks.dtype, self.projection.dtype), copy=True)

    def _route(self, dtype: torch.dtype) -> Route:
        if self._routes is None:
            return self.kernel._route(None, dtype, self.projection.device)
        return self._routes[_DTYPES.index(dtype)]

    def _bound(self, landmarks: Tensor, dtype: torch.dtype, route: Route) -> Block:
        with full_precision(landmarks.device):
            return self.kernel._bind(landmarks.to(dtype), None, route)

    def _trimmed(self) -> dict[str, Tensor]:
        state = {name: whole(getattr(self, name)).detach() for name in padding.NAMES}
        return padding.trimmed(state, self.rank)

    def _padded(self, name: str, part: Tensor) -> Tensor:
        return padding.padded(name, part, self.num_landmarks)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        _after_load(self)
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        if prefix + "landmarks" in state_dict:
            self.kernel._follow(self.landmarks.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_settled": None}


def _after_load(layer: LayerState, keys: Any = None) -> None:
    """Compiled graphs cannot notice a change of state, so casts and loads settle it for them."""
    layer._settled = layer._routes = None
    tensors = [*layer.parameters(), *layer.buffers()]
    at_hand = not any(each.is_meta or is_sharded(each) for each in tensors)
    fixed = not (layer._learns() or tracing.hides_parameters(layer))
    if at_hand and fixed and layer.is_fitted:
        layer._settle()


@tracing.while_compiling
def _settle_originals(layer: LayerState) -> bool:
    """Settle the real state behind a layer that is being traced, if there is one."""

    def settle() -> bool:
        with tracing.originals(layer) as found:
            if found and layer.is_fitted:
                layer._settle()
            return found

    return tracing.untraced(settle)
