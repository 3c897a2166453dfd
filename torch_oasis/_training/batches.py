"""Find the inputs, targets and mask in a batch of any structure."""

import copy
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._runtime.devices import move

Inputs = str | Callable[[Any, Any], Any] | None
Entry = str | int | Callable[[Any], Any] | None

TARGET_KEYS = ("labels", "label", "targets", "target", "y")
IGNORED_LABEL = -100  # as in cross_entropy


def entry(batch: Any, key: Entry, argument: str) -> Any:
    """What a key or a function picks from a batch."""
    if callable(key):
        return key(batch)
    if isinstance(batch, Mapping):
        if key in batch:
            return batch[key]
    elif isinstance(batch, tuple | list) and isinstance(key, int):
        with suppress(IndexError):
            return batch[key]
    raise ValueError(
        f"A batch has {describe(batch)}, and no entry {key!r}; set {argument}= to the right key "
        "or to a function."
    )


def target_key(batch: Any) -> str | int | None:
    """Where batches usually keep their targets, if this one has any there."""
    if isinstance(batch, Mapping):
        return next((key for key in TARGET_KEYS if key in batch), None)
    return 1 if isinstance(batch, tuple | list) and len(batch) > 1 else None


def input_key(batch: Mapping[str, Any]) -> str | None:
    """The only entry of a dict batch beside its targets, if there is just one."""
    others = [key for key in batch if key != target_key(batch)]
    return others[0] if len(others) == 1 else None


def first_entry(batch: Any) -> Any:
    """The input of a batch that is no dict: its first entry, or else all of it."""
    return batch[0] if isinstance(batch, tuple | list) else batch


def attention_mask(batch: Any) -> Tensor | None:
    """A tokenizer's `(examples, tokens)` mask, in the batch or in one of its parts."""
    for part in batch if isinstance(batch, tuple | list) else [batch]:
        mask = part.get("attention_mask") if isinstance(part, Mapping) else None
        if isinstance(mask, Tensor) and mask.ndim == 2:
            return mask
    return None


def describe(batch: Any) -> str:
    """What a batch holds, for an error."""
    return f"keys {list(batch)}" if isinstance(batch, Mapping) else f"type {type(batch).__name__}"


def batch_size(batch: Any) -> int:
    """The length of the first tensor in a batch, or 1 if it holds none."""
    return next((len(leaf) for leaf in _leaves(batch) if getattr(leaf, "ndim", 0)), 1)


def to_device(batch: Any, device: torch.device) -> Any:
    """The batch with its tensors, and all else that has a `to` method, on a device."""

    def send(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return move(leaf, device)  # Python's floats are collated as float64, which MPS lacks
        return leaf.to(device) if hasattr(leaf, "to") else leaf

    return _map(batch, send)


def rolled(batch: Any, size: int) -> Any:
    """The batch with each of its `size` examples moved on by one place."""

    def roll(leaf: Any) -> Any:
        by_example = isinstance(leaf, Tensor) and leaf.shape[:1] == (size,)
        return torch.cat([leaf[-1:], leaf[:-1]]) if by_example else leaf

    return _map(batch, roll)


def _leaves(batch: Any) -> Iterator[Any]:
    if not isinstance(batch, Mapping | tuple | list):
        yield batch
        return
    for part in batch.values() if isinstance(batch, Mapping) else batch:
        yield from _leaves(part)


def _map(batch: Any, change: Callable[[Any], Any]) -> Any:
    """A batch of the same structure and classes, with `change` applied to its leaves."""
    if isinstance(batch, Mapping):
        result = copy.copy(batch) if isinstance(batch, MutableMapping) else {}
        for key, part in batch.items():
            result[key] = _map(part, change)
        return result
    if isinstance(batch, tuple | list) and not hasattr(batch, "to"):
        parts = [_map(part, change) for part in batch]
        return getattr(batch, "_make", type(batch))(parts)  # named tuples have `_make`
    return change(batch)
