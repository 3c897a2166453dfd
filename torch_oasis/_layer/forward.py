"""The layer's forward pass, Φ(x) = K(x, landmarks) · projection, from its state as it is now."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._data import open_input
from .._native import direct_expansion
from .._runtime import tracing
from .._runtime.precision import fitting, working
from .._runtime.sharding import gathered, is_sharded
from ..kernels import Gaussian, Laplacian, Matern
from ..kernels._copies import snapshot
from ..kernels._feature_map import FeatureMap, map_dtype
from ..kernels._routes import Route
from .checksum import Sources
from .state import LayerState
from .whitening import graph_whitening, whitening

_OF_DISTANCES = (Gaussian, Laplacian, Matern)
_LITTLE_WORK = 1 << 22  # multiply-adds, which take about as long as setting up a `FeatureMap`


class LayerForward(LayerState):
    """All of `NystromFeatures` but its fitting.

    A layer that is learning factorises its landmarks' kernel matrix in each call, for the sake of
    the gradients. Any other reads the `projection` buffer, after `_update` has made sure that it
    belongs to the present landmarks and kernel. No tensor is kept outside the state dict.
    """

    # The route to the distances in float32 and in float64. It bears only on round-off, and is
    # noted here because neither a graph nor a step on a GPU can read values in order to choose it.
    _routes: tuple[Route, Route] | None = None
    _updated_at: Any = None  # what tells `_update` that it need not look again

    def forward(self, x: Any) -> Tensor:
        """Map `(*, in_features)` to `(*, num_landmarks)`, in the input's floating dtype."""
        source, arrangement = open_input(
            x, self.in_features, self.projection.device, self._column_names
        )
        features = self._few_features(source) if isinstance(source, Tensor) else None
        if features is None:
            features = self._map(source.dtype)(source)
        return arrangement.restore(features)

    def residuals(self, x: Any) -> Tensor:
        """Each row's k(x, x) − ‖Φ(x)‖², of shape `(*,)`: what the landmarks leave unexplained.

        It is differentiable, never negative, and zero at a landmark.
        """
        source, arrangement = open_input(
            x, self.in_features, self.projection.device, self._column_names
        )
        return arrangement.restore(self._map(source.dtype).residuals(source))

    def _few_features(self, x: Tensor) -> Tensor | None:
        """The features of a few rows in one call of the compiled core, if it serves them.

        Setting up a `FeatureMap` takes several times as long as the arithmetic of one row.
        """
        kernel = self.kernel
        if type(kernel) not in _OF_DISTANCES or not x.is_cpu or tracing.is_traced(x):
            return None
        work = x.shape[0] * self.num_landmarks * (self.in_features + self.num_landmarks)
        if not 0 < work <= _LITTLE_WORK:
            return None
        sources = self._sources()
        if sources.has_parameters and any(map(is_sharded, sources.tensors)):
            return None
        if tracing.needs_gradient(x, *sources.tensors) or not self._update(sources):
            return None
        projection = self.projection
        if x.dtype != projection.dtype:
            x = x.to(map_dtype(x.dtype, projection))
        formula = kernel._formula(x)
        assert formula is not None
        return direct_expansion(formula, x, self._points(), projection)

    def _map(self, dtype: torch.dtype) -> FeatureMap:
        """The function from rows of this dtype to features. It serves one call."""
        landmarks = self.landmarks
        if tracing.is_traced(landmarks):
            return self._traced_map(dtype)
        sources = self._sources()
        if any(map(is_sharded, sources.tensors)):  # outside the forward pass of FSDP
            with gathered(self), torch.no_grad():
                self._update(self._sources())
                kernel = snapshot(self.kernel)
                return FeatureMap(kernel, self._points().detach(), self.projection, dtype)
        if tracing.needs_gradient(*sources.tensors) or not self._update(sources):
            return self._learning_map(dtype)
        return self._map_with(self.projection, dtype, self._routes)

    def _update(self, sources: Sources) -> bool:
        """Make the stored projection that of these sources. Returns whether that can be known.

        On the CPU the checksum is taken in each call, so a change is seen however it was made.
        On a GPU that would wait for the device, so it is taken once torch has counted a write.
        """
        checksum = sources.quick_checksum()
        if checksum is None:
            moment = _write_counts(sources)
        else:
            moment = checksum if checksum == self.checksum.item() else None
        if moment is not None and moment == self._updated_at:
            return True
        if tracing.hides_parameters(self):
            return False
        with fitting():
            self._refactorise_if_stale(sources)
        self._updated_at = _write_counts(sources) if checksum is None else checksum
        return True

    def _refactorise_if_stale(self, sources: Sources) -> None:
        kernel = self.kernel
        landmarks = self._points()
        checksum = sources.checksum()
        facts = torch.stack([self.used, self.checksum, checksum, *kernel._reach(landmarks)])
        used, stored, current, *reach = facts.tolist()  # the only read from the device
        if used < 0:
            raise self._unfitted()
        if stored != current:
            projection = whitening(kernel, landmarks, self.used, self.rotation).projection
            self._assign("projection", projection)
            self._assign("checksum", checksum)
        single = kernel._route(reach, torch.float32, landmarks.device)
        double = kernel._route(reach, torch.float64, landmarks.device)
        if not landmarks.is_cpu:  # DDP may send other landmarks unnoticed, far from the origin
            single = max(single, Route.CENTRED)
        self._routes = (single, double)

    def _learning_map(self, dtype: torch.dtype) -> FeatureMap:
        """The map as a differentiable function of the landmarks and the kernel."""
        landmarks = self._points().clone()  # a refresh may come before the backward pass
        projection, reach, is_fitted = whitening(self.kernel, landmarks, self.used, self.rotation)
        if not is_fitted:
            raise self._unfitted()
        dtype = map_dtype(dtype, projection)
        route = self.kernel._route(reach, dtype, landmarks.device)
        return FeatureMap(self.kernel, landmarks, projection, dtype, route)

    def _traced_map(self, dtype: torch.dtype) -> FeatureMap:
        """The map in operations that a compiler, an exporter or `vmap` can follow."""
        tracing.require(lambda used: used >= 0, self.used, self._unfitted_message())
        if torch.compiler.is_dynamo_compiling():
            return self._compiled_map(dtype)
        is_current = _update_originals(self)
        if tracing.is_exported(self.landmarks):  # ONNX has no factorisation, and no gradients
            factorise = not is_current or (self._learns() and not tracing.is_for_onnx())
        else:
            may_vary = not is_current or tracing.has_tangents()
            factorise = self._learns() or (self._has_parameters() and may_vary)
        projection = self._factorised() if factorise else self.projection
        return self._map_with(projection, dtype, self._routes if is_current else None)

    def _compiled_map(self, dtype: torch.dtype) -> FeatureMap:
        """A compiled graph outlives this moment, and even frozen parameters may change later."""
        if not self._has_parameters():
            if tracing.COMPILER_PASSES_MODULES:
                _update_originals(self)
            return self._map_with(self.projection, dtype, self._routes)
        learning = torch.is_grad_enabled() and self._learns()
        if learning or not (tracing.compiles_branches() and self.kernel._is_built_in()):
            return self._map_with(self._factorised(), dtype, None)
        with torch.no_grad():  # `_update`, inside the graph
            checksum = self._sources().checksum()
            is_current = checksum == self.checksum
            projection = torch.cond(is_current, lambda: self.projection.clone(), self._factorised)
            self.projection.copy_(projection)
            self.checksum.copy_(checksum)
        return self._map_with(projection, dtype, None)

    def _factorised(self) -> Tensor:
        """The projection, computed anew without a look at any value."""
        landmarks = self._points().clone()
        return graph_whitening(self.kernel, landmarks, self.used, self.rotation).contiguous()

    def _map_with(
        self, projection: Tensor, dtype: torch.dtype, routes: tuple[Route, Route] | None
    ) -> FeatureMap:
        """Without `routes`, the distances take a route that is safe for any landmarks."""
        dtype = map_dtype(dtype, projection)
        if routes is None:
            route = self.kernel._route(None, dtype, projection.device)
        else:
            route = routes[1 if dtype == torch.float64 else 0]
        return FeatureMap(self.kernel, self._points(), projection, dtype, route)

    def _sources(self) -> Sources:
        learned = not tracing.is_buffer(self, "landmarks")
        return Sources.of(self.kernel, self.landmarks, self.used, learned)

    def _points(self) -> Tensor:
        """The landmarks. A parameter is copied, since FSDP may narrow it and will free it."""
        landmarks = self.landmarks
        if tracing.is_buffer(self, "landmarks"):
            return landmarks
        return landmarks.to(working(landmarks.dtype, self.projection.dtype), copy=True)

    def _after_change(self) -> None:
        """Update after a fit, a load or a cast, for graphs that take the projection as it is."""
        super()._after_change()
        self._routes = self._updated_at = None
        tensors = [*self.parameters(), *self.buffers()]
        at_hand = not any(each.is_meta or is_sharded(each) for each in tensors)
        if at_hand and not self._learns() and self.is_fitted:
            self._update(self._sources())

    def _reset(self) -> None:
        super()._reset()
        self._routes = self._updated_at = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._after_change()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_updated_at": None}


def _write_counts(sources: Sources) -> Any:
    """Where each tensor is and how often it was written, or None where that proves nothing.

    Not every optimizer counts its writes, nor does inference mode.
    """
    counts: list[Any] = [sources.settings]
    for tensor in (sources.used, *sources.tensors):
        count = tracing.version(tensor)
        if count is None or tensor.requires_grad:
            return None
        counts.append((id(tensor), tensor.data_ptr(), count))
    return None if sources.landmarks.is_cpu else counts


@tracing.while_compiling
def _update_originals(layer: LayerForward) -> bool:
    """Update the real state behind a layer that is being traced. Returns whether there is one."""

    def update() -> bool:
        with tracing.originals(layer) as found:
            return found and layer.is_fitted and layer._update(layer._sources())

    return tracing.untraced(update)
