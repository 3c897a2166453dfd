"""Integer state, such as labels and row numbers, in a form that weight averaging cannot change.

An average takes integers through float32 and truncates them, so that 3 and 3 can average to 2.
Their bytes, each stored as a float, are off by far less than ½, and round back to what they were.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn


class Integers:
    """An int64 attribute of a module, which is kept in the float buffer `<name>_bytes`.

    Declare it on the class, as in `labels = Integers()`, and assign a tensor to it in `__init__`.
    Reading it gives a new tensor each time.

    Args:
        size: The bytes kept for each number.
    """

    def __init__(self, size: int = 8) -> None:
        self.size = size

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = f"{name}_bytes"

    def __get__(self, module: Any, owner: type | None = None) -> Tensor:
        if module is None:
            return self  # type: ignore[return-value]
        return from_bytes(getattr(module, self.key))

    def __set__(self, module: nn.Module, values: Tensor) -> None:
        module.register_buffer(self.key, self.encode(values))

    def encode(self, values: Tensor) -> Tensor:
        """The `(*, size)` bytes, lowest first. The last one carries the sign."""
        shifts = torch.arange(0, 8 * self.size, 8, device=values.device)
        shifted = values.long().unsqueeze(-1) >> shifts
        return torch.cat([shifted[..., :-1] & 255, shifted[..., -1:]], -1).float()


def from_bytes(stored: Tensor) -> Tensor:
    """The inverse of `Integers.encode`, in operations that every exporter has."""
    places = 256 ** torch.arange(stored.shape[-1], device=stored.device)
    return (stored.round().long() * places).sum(-1)


def declared(module: nn.Module) -> dict[str, Integers]:
    """The `Integers` of a module, by name."""
    kind: type = type(module)
    return _declared_by(kind)


@cache
def _declared_by(kind: type) -> dict[str, Integers]:
    members = {name: each for base in kind.__mro__[::-1] for name, each in vars(base).items()}
    return {name: each for name, each in members.items() if isinstance(each, Integers)}
