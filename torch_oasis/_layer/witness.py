"""Tell whether the landmarks or the kernel have changed, by whatever route."""

import ctypes
import zlib
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime.averaging import BACKUP, CANARY
from .._runtime.tracing import modules_in, own_tensors, version
from ..kernels import Kernel

# The plain numbers that a kernel's values depend on, beside its tensors.
_SETTINGS = ("nu", "degree", "gamma", "coef0")


def kernel_state(kernel: Kernel) -> tuple[list[Tensor], list[Any]]:
    """The tensors and the settings of a kernel as they are now."""
    tensors: list[Tensor] = []
    settings: list[Any] = []
    for module in modules_in(kernel):
        tensors += own_tensors(module).values()
        settings += (module, *_numbers(module))
    return tensors, settings


def _numbers(module: nn.Module) -> list[float]:
    found = map(vars(module).get, _SETTINGS)
    return [each for each in found if isinstance(each, (int, float))]


class Witness:
    """A memory of some tensors, against which they are checked at each call.

    Host memory is compared byte for byte, which takes microseconds and sees edits through
    `.data`. To compare on a device is to wait for it, so there the version counters are trusted,
    except for tensors that learn: not every optimizer moves the counter.
    """

    def __init__(self, tensors: list[Tensor], settings: list[Any]) -> None:
        self._places, self._settings = _places(tensors), settings
        self._held = [(each, each.detach()) for each in tensors]  # so that no place is used again
        self._memory = [_memory(each) for each in tensors if each.is_cpu]
        self._bytes = [bytearray(each) for each in self._memory]
        self._remote = [each for each in tensors if not each.is_cpu]
        self._copies = [each.detach().clone() for each in self._remote]
        self._versions = self._trusted_versions()

    def agrees(self, tensors: list[Tensor], settings: list[Any]) -> bool:
        """Whether these are the same tensors, with the same values."""
        # Places come first, since memory that has moved must not be read.
        if _places(tensors) != self._places or self._bytes != self._memory:
            return False
        return settings == self._settings and (not self._remote or self._remote_agrees())

    def _remote_agrees(self) -> bool:
        versions = self._trusted_versions()
        if versions == self._versions and None not in versions:
            return True
        pairs = zip(self._remote, self._copies, strict=True)
        if torch.stack([(now != then).any() for now, then in pairs]).any():
            return False
        self._versions = versions
        return True

    def _trusted_versions(self) -> list[int | None]:
        return [None if each.requires_grad else version(each) for each in self._remote]


def _places(tensors: list[Tensor]) -> list[tuple[int, int, int]]:
    return [(id(each), each.data_ptr(), each.nbytes) for each in tensors]


def _memory(tensor: Tensor) -> Any:
    """A live view of a host tensor's bytes. `numpy()` would forbid FSDP to free the storage."""
    steps = zip(tensor.shape, tensor.stride(), strict=True)
    extent = 1 + sum((size - 1) * stride for size, stride in steps) if tensor.numel() else 0
    return (ctypes.c_char * (extent * tensor.itemsize)).from_address(tensor.data_ptr())


def checksum(kernel: Kernel, landmarks: Tensor, rank: Tensor) -> Tensor:
    """An integer that changes with any bit of these, and is the same on any device.

    It is stored with the projection, to say whether that is up to date. Version counters would
    not survive in a state dict.
    """
    modules, device = list(kernel.modules()), landmarks.device
    kinds = [type(module).__name__ for module in modules]
    settings = repr([kinds, *(each for module in modules for each in _numbers(module))])
    names = [name for name, _ in kernel.named_buffers() if not name.endswith((BACKUP, CANARY))]
    tensors = (landmarks, rank.round().int(), *kernel.parameters(), *map(kernel.get_buffer, names))
    total = torch.tensor(zlib.crc32(settings.encode()), device=device)
    for tensor in tensors:
        if tensor.numel():
            matrix = tensor.detach().reshape(len(tensor) if tensor.ndim else 1, -1).contiguous()
            bits = matrix.view(torch.int32 if matrix.itemsize >= 4 else torch.uint8).long()
            sums = torch.cat([bits.sum(0), bits.sum(1)]).to(device)
            total = 31 * total + (sums * torch.arange(1, 2 * len(sums), 2, device=device)).sum()
    return total
