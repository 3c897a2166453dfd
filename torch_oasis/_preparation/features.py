"""The steps from coded columns to features, which a model remembers."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._data import Rows
from .._data.convert import sparse
from .._runtime.devices import move
from .._runtime.precision import HOST

PERIODS = {"day": 1.0, "week": 7.0, "year": 365.2425}


@dataclass
class Preparation:
    """What becomes of each column.

    Numbers and dates stay in place, and a column of categories becomes a 0/1 feature for each
    level. After those come a 0/1 feature for each column in `flagged`, and then for each of
    the `cycles` the days since its start: the time of day, the weekday or the day of the year.

    Attributes:
        columns: The names of the coded columns.
        levels: The categories of each column that has them.
        dates: The columns that hold dates.
        fill: The value that a gap takes, for each feature before the flags.
        flagged: The columns whose gaps are a feature of their own.
        cycles: Pairs of a column of dates and a key of `PERIODS`.
        shift: What is then taken from each feature, if anything.
        scale: What each feature is then divided by, if anything.
    """

    columns: list[str]
    levels: dict[str, list[str]] = field(default_factory=dict)
    dates: list[str] = field(default_factory=list)
    fill: list[float] | None = None
    flagged: list[str] = field(default_factory=list)
    cycles: list[list[str]] = field(default_factory=list)
    shift: list[float] | None = None
    scale: list[float] | None = None

    @property
    def owners(self) -> list[str]:
        """The column that each feature comes from."""
        in_place = [name for name in self.columns for _ in self.levels.get(name, [name])]
        return [*in_place, *self.flagged, *(name for name, _ in self.cycles)]

    @property
    def is_identity(self) -> bool:
        """Whether the features of a row without gaps are just its numbers."""
        return not (self.levels or self.dates or self.flagged or self.scale)

    def one_hot(self, coded: Tensor) -> Tensor:
        """Coded rows with a 0/1 column for each level, and with their gaps still NaN."""
        if not self.levels:
            return coded
        widths = [len(self.levels.get(name, [name])) for name in self.columns]
        values = np.repeat(coded.numpy(), widths, axis=1)
        for name, width, end in zip(self.columns, widths, np.cumsum(widths), strict=True):
            if name in self.levels:
                codes = values[:, end - width : end]
                np.copyto(codes, codes == np.arange(width), where=~np.isnan(codes))
        return torch.from_numpy(values)

    def state(self) -> dict[str, Any]:
        """Plain values for a model's file."""
        return asdict(self) | {"alters_values": not self.is_identity}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `state`. Entries that are not its own are passed over."""
        return cls(**{each.name: state[each.name] for each in fields(cls) if each.name in state})


class PreparedRows(Rows):
    """The features of coded rows on the CPU, computed a tile at a time."""

    def __init__(self, coded: Rows, preparation: Preparation) -> None:
        self.coded = coded
        self.preparation = preparation
        self.count = coded.count
        self.width = len(preparation.owners)
        self.dtype = coded.dtype
        self.device = HOST
        self.is_sparse = coded.is_sparse and preparation.shift is None
        self.held_bytes = coded.held_bytes
        self._fill = _vector(preparation.fill)
        self._shift = _vector(preparation.shift)
        self._scale = _vector(preparation.scale)
        self._places = {name: place for place, name in enumerate(preparation.columns)}

    @property
    def entries_per_row(self) -> int:
        return self.coded.entries_per_row if self.is_sparse else self.width

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self.features(coded)) for span, coded in self.coded.tiles(height))

    def take(self, positions: Tensor) -> Tensor:
        return self.features(self.coded.take(positions.cpu()))

    def features(self, coded: Tensor) -> Tensor:
        """The features of any coded rows, in the dtype and on the device of these."""
        if coded.is_sparse and not self.preparation.is_identity and not self.is_sparse:
            coded = coded.to_dense()
        x = coded if coded.is_sparse else self._unscaled(coded)
        if self._shift is not None:
            x = x - self._shift
        if self._scale is not None and x.is_sparse:
            x = sparse(x.indices(), x.values() / self._scale[x.indices()[1]], x.shape)
        elif self._scale is not None:
            x = x / self._scale
        return move(x, self.device, self.dtype)

    def _unscaled(self, coded: Tensor) -> Tensor:
        x = self.preparation.one_hot(coded)
        if self._fill is not None and coded.sum().isnan():
            x = torch.where(x.isnan(), self._fill, x)
        extra = [coded[:, self._places[name]].isnan() for name in self.preparation.flagged]
        for name, period in self.preparation.cycles:
            days = coded[:, self._places[name]] + 3  # 1970 began on a Thursday, and weeks on Monday
            phase = (days if period == "day" else days.floor()) % PERIODS[period]
            # Rounding makes the same time the same number on every day.
            extra.append(phase.round(decimals=6).nan_to_num(PERIODS[period] / 2))
        return torch.column_stack([x, *extra]) if extra else x


def _vector(values: list[float] | None) -> Tensor | None:
    return None if values is None else torch.tensor(values, dtype=torch.float64, device=HOST)
