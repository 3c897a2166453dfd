"""The layer's parameters and buffers: how they start, load, move and are saved."""

from typing import Any

import torch
from torch import Tensor, nn

from .._data import RemembersColumns
from .._runtime import checks, memory, tracing
from .._runtime.devices import supported
from .._runtime.integers import Integers
from .._runtime.module import counter, reset
from .._runtime.precision import default_device, working
from .._runtime.sharding import whole
from ..kernels._copies import for_module
from ..kernels._names import KernelLike, as_kernel
from . import padding
from .checksum import MODULUS, bit_sum
from .fitting import Refreshable


class LayerState(RemembersColumns, Refreshable):
    """The state of a `NystromFeatures`. Its shapes never change, and unused slots are inert."""

    landmarks: Tensor
    indices = Integers()
    projection: Tensor  # L⁻ᵀ Q
    rotation: Tensor  # Q
    used: Tensor  # the rank, or -1 before a fit
    checksum: Tensor  # of the landmarks and kernel that the projection was computed from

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
        needed = dtype.itemsize * m * (2 * m + d)
        what = f"A layer with num_landmarks={m:,}"
        memory.require_free(needed, place, what, "ask for fewer landmarks")
        landmarks = memory.zeros(m, d, dtype, place)
        self.kernel = for_module(as_kernel(kernel), landmarks)
        if learn_landmarks:
            self.landmarks = nn.Parameter(landmarks)
        else:
            self.register_buffer("landmarks", landmarks)
        self.indices = torch.full((m,), -1, device=place)
        self.register_buffer("projection", memory.zeros(m, m, dtype, place))
        self.register_buffer("rotation", memory.zeros(m, m, dtype, place).fill_diagonal_(1))
        self.register_buffer("used", counter(-1, place))
        self.register_buffer("checksum", counter(0, place))
        self.register_load_state_dict_post_hook(_after_load)

    @property
    def rank(self) -> int:
        """The number of landmarks in use: 0 before a fit."""
        return max(round(float(self.used)), 0)

    @property
    def is_fitted(self) -> bool:
        """Whether the layer has landmarks, from a fit, `set_landmarks` or a loaded state."""
        return float(self.used) >= 0

    def reset_parameters(self) -> None:
        """Return to the state of a new layer: unfitted, with the bandwidth that was given."""
        reset(self)

    def _reset(self) -> None:
        super()._reset()
        self.landmarks.detach().zero_()
        self.projection.zero_()
        self.rotation.zero_().fill_diagonal_(1)
        self.used.fill_(-1)
        self.checksum.zero_()
        self._assign("indices", torch.full_like(self.indices, -1))
        self._column_names = None

    def _learns(self) -> bool:
        """Whether the landmarks or the kernel take gradients."""
        return any(each.requires_grad for each in (self.landmarks, *self.kernel.parameters()))

    def _has_parameters(self) -> bool:
        return tracing.has_parameters(self)

    def _after_change(self) -> None:
        self.kernel._follow(self.landmarks.dtype)

    def _trimmed(self) -> dict[str, Tensor]:
        state = {name: whole(getattr(self, name)).detach() for name in padding.NAMES}
        return padding.trimmed(state, self.rank)

    def _padded(self, name: str, part: Tensor) -> Tensor:
        return padding.padded(name, part, self.num_landmarks)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (checksum := state_dict.get(prefix + "checksum")) is not None:
            columns = state_dict.get(prefix + "kernel.columns")
            state_dict[prefix + "checksum"] = _migrated(checksum, columns)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.kernel._follow(self.landmarks.dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_settled", None)  # a cache of version 1
        super().__setstate__(state)
        self.checksum = _migrated(self.checksum, getattr(self.kernel, "columns", None))


def _after_load(layer: LayerState, keys: Any) -> None:
    """Users' pickles name this function."""
    layer._after_change()


def _migrated(checksum: Tensor, columns: Tensor | None) -> Tensor:
    """Version 1 kept all 64 bits, and summed a precomputed kernel's columns, not their bytes."""
    if checksum.is_floating_point():
        return checksum
    if isinstance(columns, Tensor) and columns.numel():
        checksum = checksum - bit_sum(columns) + bit_sum(Integers().encode(columns))
    return (checksum % MODULUS).float()
