"""The layer's state, and the forward pass that is a function of it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._data import as_input, shaped_like
from .._runtime import checks, memory
from .._runtime.module import Model, assign, counter
from .._runtime.precision import default_device, full_precision, working
from ..kernels._feature_map import FeatureMap
from ..kernels._names import KernelLike, as_kernel
from .whitening import checksum, whitening


class LayerState(Model):
    """All of `NystromFeatures` but its fitting. The functions below are its internal interface."""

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
        kernel: KernelLike,
        learn_landmarks: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.in_features = d = checks.count("in_features", in_features)
        self.num_landmarks = m = num_landmarks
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
        return transform(self, x)

    def residuals(self, x: Any) -> Tensor:
        """Each row's k(x, x) − ‖Φ(x)‖², of shape `(*,)`: what the landmarks leave unexplained.

        It is differentiable, never negative and zero at a landmark, so it scores novelty.
        """
        source = as_input(x, self.in_features)
        return shaped_like(x, self._map(source.dtype).residuals(source)[:, None])[..., 0]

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


def feature_map(layer: LayerState, dtype: torch.dtype) -> FeatureMap:
    """The layer's map as it is now, for rows of `dtype`."""
    return layer._map(dtype)


def transform(layer: LayerState, x: Any, weight: Tensor | None = None) -> Tensor:
    """The features of any source, times `weight` if it is given, without forming them."""
    source = as_input(x, layer.in_features)
    features = layer._map(source.dtype)
    features = features if weight is None else features.then(weight)
    return shaped_like(x, features(source) if isinstance(source, Tensor) else features.of(source))


def learns(layer: LayerState) -> bool:
    """Whether the landmarks or the kernel take gradients."""
    return layer._learnable()


def store(layer: LayerState, **state: Tensor) -> None:
    """Overwrite the state. The projection given must be that of the landmarks and kernel."""
    for name, value in state.items():
        assign(layer, name, value)
    assign(layer, "checksum", layer._checksum())


def _after_load(layer: LayerState, keys: Any = None) -> None:
    """Compiled graphs cannot verify the checksum, so casts and loads do it for them."""
    if not layer.used.is_meta and layer.is_fitted and not layer._learnable():
        layer._synchronise()
