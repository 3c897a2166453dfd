"""Integer state that survives weight averaging."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .sharding import overwrite
from .tracing import is_traced, own_tensors, version

BACKUP, CANARY = "_integer_bytes", "_integer_canary"
_INTACT = 2**40 + 1  # float32 cannot hold it


class KeepsIntegers(nn.Module):
    """A module whose int64 buffers, such as labels and indices, are whole after averaging.

    An EMA takes integers through float32 and truncates them, so that 3 and 3 average to 2. Two
    buffers outside the state dict undo that. The backup holds the integers' bytes as floats,
    which average well. The canary is an integer that only averaging damages, and so tells it
    from a copy or a broadcast.
    """

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        if tensor is not None and tensor.dtype == torch.int64:
            self._back_up()

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        if type(value) is not Tensor or value.dtype != torch.int64:
            return value
        if name != CANARY and not is_traced(value):
            self._mend()
        return value

    def _integers(self) -> list[Tensor]:
        own = own_tensors(self).items()
        return [each for name, each in own if each.dtype == torch.int64 and name != CANARY]

    def _back_up(self) -> None:
        integers = self._integers()
        if integers and not any(map(is_traced, integers)):
            with torch.inference_mode(False):
                device = integers[0].device
                joined = torch.cat([each.flatten().to(device) for each in integers])
                octets = joined.view(torch.uint8) if len(joined) else joined
                super().register_buffer(BACKUP, octets.float(), persistent=False)
                super().register_buffer(CANARY, joined.new_full((), _INTACT), persistent=False)

    def _mend(self) -> None:
        own = own_tensors(self)
        if CANARY not in own or not version(own[CANARY]):  # nothing has written to it
            return
        if own[CANARY] != _INTACT and len(own[BACKUP]):
            integers = self._integers()
            joined = own[BACKUP].round().to(torch.uint8).view(torch.int64)
            parts = joined.split([each.numel() for each in integers])
            for each, part in zip(integers, parts, strict=True):
                overwrite(each, part.view_as(each))
        self._back_up()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._mend()
        super()._apply(fn, recurse)
        self._back_up()
        return self

    def _save_to_state_dict(self, *args: Any) -> None:
        self._mend()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._mend()
        super()._load_from_state_dict(*args)
        self._back_up()

    def __getstate__(self) -> dict[str, Any]:
        self._mend()
        state: dict[str, Any] = super().__getstate__()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._back_up()
