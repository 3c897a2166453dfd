"""Tables with named columns: those of pandas, polars, Arrow and Hugging Face."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from .._runtime.precision import HOST
from .._runtime.tracing import own_tensors
from .._runtime.wording import listing

Names = tuple[str, ...] | None

_KEY = "column_names"


class RemembersColumns(nn.Module):
    """A module that keeps the names of the columns it was fitted on.

    They enter the state dict as bytes, only when there are any. They are no buffer, so that
    casts, weight averaging and DDP leave them alone.
    """

    _column_names: Names = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._column_names is not None:
            text = json.dumps(self._column_names).encode()
            destination[prefix + _KEY] = torch.tensor(list(text), dtype=torch.uint8, device=HOST)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        stored = state_dict.pop(prefix + _KEY, None)  # torch passes a copy of the user's dict
        names = None if stored is None else _decode(stored)
        super()._load_from_state_dict(state_dict, prefix, *args)
        if names or any(prefix + name in state_dict for name in own_tensors(self)):
            self._column_names = names


def _decode(stored: torch.Tensor) -> Names:
    try:
        return tuple(map(str, json.loads(bytes(stored.byte().tolist()))))
    except (TypeError, ValueError) as error:
        raise RuntimeError(
            f"The state's {_KEY} are corrupt; delete that key to match columns by position."
        ) from error


def is_table(data: Any) -> bool:
    """Whether `data` has named columns."""
    named = hasattr(data, "column_names") or hasattr(data, "columns")
    return named and hasattr(data, "shape") and not isinstance(data, Mapping)


def split(table: Any) -> list[tuple[str, Any]]:
    """Each column with its name."""
    if hasattr(table, "iloc"):
        return [(str(name), column) for name, column in table.items()]
    if hasattr(table, "with_format"):  # a Hugging Face dataset, which may select or transform
        if table.format["type"] == "custom":
            return list(table[:].items())
        shown = table.format["columns"]
        return [(name, table.with_format("arrow", columns=[name])[:][name]) for name in shown]
    return [(name, table[name]) for name in getattr(table, "column_names", None) or table.columns]


def arrangement(found: Sequence[str], expected: Names) -> list[int] | None:
    """Where each expected column is among those found, or None to take them as they come."""
    if expected is None or tuple(found) == expected:
        return None
    places = {name: place for place, name in enumerate(found)}
    missing = [name for name in expected if name not in places]
    unnamed = _unnamed(found), _unnamed(expected)
    if all(unnamed) or (missing and any(unnamed)):
        return None
    if missing:
        raise ValueError(
            f"The table lacks the fitted columns {listing(missing)}; it has {listing(found)}. "
            "Rename its columns, or pass a plain array to match them by position."
        )
    order = [places[name] for name in expected]
    wanted = set(expected)
    if len(wanted) < len(order) or sum(name in wanted for name in found) > len(order):
        raise ValueError(
            f"Columns cannot be matched by name, since names repeat in {listing(found)}; pass "
            f"exactly the fitted columns, {listing(expected)}, in their order."
        )
    return order


def _unnamed(names: Sequence[str]) -> bool:
    """Whether these are the numbers that pandas gives columns without names."""
    return all(name == str(place) for place, name in enumerate(names))
