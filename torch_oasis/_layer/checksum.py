"""What a layer's projection is computed from, and a checksum that changes with any of it."""

import zlib
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _native
from .._runtime import tracing
from .._runtime.sharding import fetched
from ..kernels import Kernel

# The largest prime that float32 holds. Averaging would truncate an integer buffer.
MODULUS = 2**24 - 3

# The plain numbers that a kernel's values depend on, beside its tensors.
_SETTINGS = ("nu", "degree", "gamma", "coef0")


class Sources(NamedTuple):
    """All that the kernel matrix of the landmarks depends on."""

    landmarks: Tensor
    used: Tensor  # how many of them are in use
    kernel_tensors: list[Tensor]
    settings: str  # the kernel's classes and plain numbers
    has_parameters: bool

    @classmethod
    def of(
        cls, kernel: Kernel, landmarks: Tensor, used: Tensor, learned: bool = False
    ) -> "Sources":
        """The sources as they are now. This runs on every call, so it walks the kernel once.

        Args:
            learned: Whether the landmarks are a parameter.
        """
        kinds = []
        numbers = []
        parameters: list[Tensor] = []
        buffers: list[Tensor] = []
        for module in tracing.modules_in(kernel):
            kinds.append(type(module).__name__)
            found = [module.__dict__.get(name) for name in _SETTINGS]
            numbers += [each for each in found if isinstance(each, (int, float))]
            for name, tensor in tracing.own_tensors(module).items():
                group = buffers if tracing.is_buffer(module, name) else parameters
                group.append(fetched(module, name, tensor))
        settings = f"{[kinds, *numbers]}"
        return cls(landmarks, used, parameters + buffers, settings, learned or bool(parameters))

    @property
    def tensors(self) -> list[Tensor]:
        """The landmarks, and then the kernel's."""
        return [self.landmarks, *self.kernel_tensors]

    def checksum(self) -> Tensor:
        """A whole number below `MODULUS` as a float, which is the same on any device.

        Stored states hold it, so its definition is a part of the format.
        """
        if not tracing.is_traced(self.landmarks) and (quick := self.quick_checksum()) is not None:
            return torch.tensor(quick, dtype=torch.float32, device=self.landmarks.device)
        return self.checksum_in_torch()

    def checksum_in_torch(self) -> Tensor:
        """Its definition."""
        device = self.landmarks.device
        total = torch.full((), _hashed(self.settings), device=device)
        for tensor in (self.landmarks, self.used.round().int(), *self.kernel_tensors):
            if tensor.numel():
                total = 31 * total + bit_sum(tensor).to(device)
        return (total % MODULUS).float()

    def quick_checksum(self) -> float | None:
        """The same number from the compiled core, if it serves these tensors."""
        if not self.landmarks.is_cpu:
            return None
        tensors = [each for each in self.tensors if each.numel()]
        if self.has_parameters:
            # Copies, because FSDP cannot free memory that the core has seen.
            tensors = [each.detach().clone() for each in tensors]
        sums = _native.bit_sums(tensors)
        if sums is None:
            return None
        sums.insert(1, 4 * round(self.used.item()))  # one entry is both a column and a row
        total = _hashed(self.settings)
        for each in sums:
            total = 31 * total + each
        as_int64 = (total + 2**63) % 2**64 - 2**63
        return float(as_int64 % MODULUS)


def bit_sum(tensor: Tensor) -> Tensor:
    """The sums of the columns and then of the rows of a tensor's bits, weighted by 1, 3, 5, …"""
    matrix = tensor.detach().reshape(tensor.shape[0] if tensor.ndim else 1, -1).contiguous()
    words = matrix.view(torch.int32 if matrix.element_size() >= 4 else torch.uint8).long()
    sums = torch.cat([words.sum(0), words.sum(1)])
    return (sums * torch.arange(1, 2 * sums.shape[0], 2, device=sums.device)).sum()


@tracing.while_compiling
def _hashed(text: str) -> int:
    return zlib.crc32(text.encode())
