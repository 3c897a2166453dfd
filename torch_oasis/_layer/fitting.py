"""The one way to fit, which every model follows: open the data, compute a state, install it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._data import Shard
from .._runtime.collective import collective
from .._runtime.comm import Comm, Group
from .._runtime.install import State, install
from .._runtime.module import Model
from .._runtime.optimizers import forgetting_moved_rows
from .._runtime.precision import full_precision


class Data(NamedTuple):
    """What the user passed to a fit, not yet read or checked."""

    rows: Any
    targets: Any = None
    weights: Any = None
    groups: Any = None


class Report(NamedTuple):
    """How a choice of landmarks went."""

    rank: int
    residual: float  # the relative trace error on the data
    alignment_error: float = 0.0  # how far a refresh moved the outputs, relative to their size


@dataclass
class Fit:
    """The result of a fit, before it is installed."""

    state: State
    report: Report | None = None


class Fittable(Model):
    """A model that is fitted to data. A subclass writes `_open` and `_compute`."""

    def _fit(self, data: Data, group: Group, *, refresh: bool = False) -> Fit:
        """Only the last step changes the model, so a failure before it has nothing to undo."""
        with collective(group, self._device) as comm, full_precision(self._device):
            shard = self._open(data, comm, refresh)
            fit = self._compute(shard, refresh)
        install(self, fit.state, comm)
        return fit

    def _open(self, data: Data, comm: Comm, refresh: bool) -> Shard:
        """This rank's rows, checked, in the model's width, dtype and device."""
        raise NotImplementedError

    def _compute(self, shard: Shard, refresh: bool) -> Fit:
        """The state for these rows. It may read the model, and must not change it.

        With `refresh`, a model that is already fitted keeps the meaning of its outputs.
        """
        raise NotImplementedError

    @property
    def _device(self) -> torch.device:
        return self.format_version.device


class Refreshable(Fittable):
    """A model whose landmarks can be chosen again as it trains."""

    in_features: int

    @property
    def is_fitted(self) -> bool:
        """Whether there are landmarks."""
        raise NotImplementedError

    @property
    def _wants_targets(self) -> bool:
        """Whether a refresh has a use for targets."""
        raise NotImplementedError

    def _drift(self, x: Tensor) -> Tensor:
        """The unexplained and the total trace of these rows. Their ratio is `Report.residual`."""
        raise NotImplementedError

    def _learned_landmarks(self) -> list[Tensor]:
        """The parameters whose rows a refresh replaces."""
        return []

    def _refresh(
        self, rows: Any, targets: Any, group: Group, optimizers: Iterable[Optimizer] = ()
    ) -> Report:
        """Fit the model, or if it is fitted, choose anew and keep the meaning of its outputs."""
        with forgetting_moved_rows(self._learned_landmarks(), optimizers):
            report = self._fit(Data(rows, targets), group, refresh=True).report
        assert report is not None
        return report
