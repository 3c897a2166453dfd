"""Kernels, bandwidths and penalties, compared on rows left out of a sample."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..._runtime.comm import Comm
from ...kernels import Kernel
from ...kernels._expansion import Columns
from ...kernels._names import named_kernel
from ...kernels._tabular import Tabular, Warp
from .direct import Direct
from .likelihood import LEAST_PENALTY, Settings
from .problem import HeldOut
from .sample import Sample, batch

# Steps in octaves of the bandwidth and decades of the penalty. A wider kernel wants less penalty.
PENALTY_MOVES = ((0, -1), (0, 1))
SINGLE_MOVES = ((-1, 0), (1, 0), *PENALTY_MOVES)
_MOVES = (*SINGLE_MOVES, (1, -1), (-1, 1))
_OCTAVES = (-7, 4)
_DECADES = (math.log10(LEAST_PENALTY), 4)
_GAIN = 0.003  # the share of the loss that a step must save
_SINGLE_FROM = 1e-2  # the penalty from which float32 is precise enough for a comparison
_TEMPER = 1 / 3  # the power to which learned bandwidths are taken, to even them out
_IGNORED = 1e18  # the bandwidth of a constant column


class Family(Protocol):
    """Kernels that differ by one factor on their bandwidths."""

    @property
    def name(self) -> str:
        """That of the kernel, or of its largest term."""

    @property
    def scaling(self) -> str:
        """The columns' units, in that term."""

    def bandwidth(self, factor: float) -> Tensor:
        """One, or one for each feature, in the units of the rows as they are given."""

    def kernel(self, factor: float) -> Kernel:
        """With its bandwidths multiplied by `factor`."""


class Plain:
    """One bandwidth on the rows as they are given, for columns of one kind such as pixels."""

    scaling = "plain"

    def __init__(self, name: str, sample: Sample) -> None:
        self.name = name
        deviations = sample.deviations
        spread = deviations.sum() if name == "laplacian" else deviations.norm() / 2**0.5
        self._bandwidth = spread if spread > 0 else torch.ones_like(spread)
        if not (sample.points.is_sparse or deviations.all()):
            self._bandwidth = torch.where(deviations > 0, self._bandwidth, _IGNORED)

    def bandwidth(self, factor: float) -> Tensor:
        return self._bandwidth * factor

    def kernel(self, factor: float) -> Kernel:
        return named_kernel(self.name, bandwidth=self.bandwidth(factor))


class Term(NamedTuple):
    """A kernel, and the columns as it sees them."""

    name: str
    scaling: str
    warp: Warp


class Learned:
    """A sum of terms and a trend, with learned settings."""

    def __init__(self, terms: list[Term], settings: Settings) -> None:
        self.terms = terms
        self.settings = settings
        self._largest = int(settings.amplitudes.argmax())
        self.name, self.scaling, _ = terms[self._largest]

    def bandwidth(self, factor: float) -> Tensor:
        """The distance over which a column's coordinate rises by 1, on average."""
        knots, heights, _ = self.terms[self._largest].warp
        per_unit = (knots[:, -1] - knots[:, 0]) / (heights[:, -1] - heights[:, 0])
        bandwidths = per_unit * self.settings.bandwidths[self._largest] * factor
        return bandwidths.nan_to_num(_IGNORED, _IGNORED)

    def kernel(self, factor: float) -> Kernel:
        bandwidths, amplitudes, trend, _ = self.settings
        warps = {
            term.name: term.warp.times(1 / (factor * each))
            for term, each in zip(self.terms, bandwidths, strict=True)
        }
        return Tabular.of(warps, amplitudes, trend.flatten() * factor**2)

    def largest_term(self) -> "Learned":
        """Without the other terms, and so cheaper."""
        own = slice(self._largest, self._largest + 1)
        bandwidths, amplitudes, trend, alpha = self.settings
        share = float(amplitudes[own])
        rest = Settings(bandwidths[own], amplitudes[own] / share, trend[own] / share, alpha / share)
        return Learned(self.terms[own], rest)

    def tempered(self, name: str) -> "Learned":
        """The last term as the kernel `name`, with its columns' weights much closer together.

        A small batch can only resolve a few columns, so the likelihood drops the others. More rows
        may have a use for them.
        """
        learned, _, trend, alpha = self.settings
        bandwidths = learned[-1:] ** _TEMPER
        bandwidths *= bandwidths.reciprocal().norm()
        own_trend = trend[-1:] * (bandwidths / learned[-1:]).square()
        settings = Settings(bandwidths, bandwidths.new_ones(1), own_trend, alpha)
        return Learned([self.terms[-1]._replace(name=name)], settings)


class Candidate(NamedTuple):
    """A point of the search."""

    family: Family
    octave: float  # its bandwidths are multiplied by 2^octave
    decade: float  # the penalty is 10^decade for an observation of weight 1

    def kernel(self) -> Kernel:
        """A new instance."""
        return self.family.kernel(2.0**self.octave)


class Trials:
    """Scores candidates on so many `rows` of a sample, and remembers them.

    Args:
        loss: What is to be least.
        most_rows: Those whose kernel matrix fits in memory.
        deadline: By `time.perf_counter`, after which candidates are no longer improved.
        comm: Every rank does the same work, and takes the first rank's figures.
    """

    def __init__(
        self,
        sample: Sample,
        loss: Callable[[HeldOut], float],
        most_rows: int,
        seed: int,
        deadline: float,
        comm: Comm,
    ) -> None:
        self.sample = sample
        self.most_rows = min(most_rows, len(sample.points))
        self.seed = seed
        self.comm = comm
        self._deadline = deadline
        self.losses: dict[tuple[Candidate, int], float] = {}
        self._loss = loss
        self._matrix: tuple[Any, Tensor] | None = None

    def out_of_time(self) -> bool:
        """The same on all ranks."""
        is_timed = self._deadline < math.inf
        return is_timed and self.comm.gather_json(time.perf_counter() > self._deadline)[0]

    def held_out(self, candidate: Candidate, rows: int) -> HeldOut:
        """The predictions with each row or group left out in turn."""
        rows = min(rows, self.most_rows)
        points, problem = batch(self.sample.points, self.sample.problem, rows, self.seed)
        alpha = 10**candidate.decade
        key = (candidate._replace(decade=0), rows)  # the matrix serves every penalty
        if self._matrix is None or self._matrix[0] != key:
            self._matrix = key, Columns(candidate.kernel(), points)(points)
        matrix = self._matrix[1]
        if alpha >= _SINGLE_FROM * float(matrix.diagonal().mean()):
            matrix = matrix.float()
        return Direct(matrix, problem.weights, alpha).solve(problem).held_out

    def loss(self, candidate: Candidate, rows: int) -> float:
        """That of `held_out`."""
        rows = min(rows, self.most_rows)
        if (candidate, rows) not in self.losses:
            loss = self.comm.gather_json(self._loss(self.held_out(candidate, rows)))[0]
            self.losses[candidate, rows] = loss if math.isfinite(loss) else math.inf
        return self.losses[candidate, rows]

    def improve(
        self, best: Candidate, rows: int, step: float, moves: tuple[tuple[int, int], ...] = _MOVES
    ) -> Candidate:
        """Pattern search (Hooke and Jeeves, 1961): keep going where the last step gained."""
        failures = 0
        while failures < len(moves) and not self.out_of_time():
            wider, smoother = moves[0]
            near = best._replace(
                octave=min(max(best.octave + step * wider, _OCTAVES[0]), _OCTAVES[1]),
                decade=min(max(best.decade + step * smoother, _DECADES[0]), _DECADES[1]),
            )
            if self.loss(best, rows) * (1 - _GAIN) > self.loss(near, rows):
                best = near
                failures = 0
            else:
                moves = (*moves[1:], moves[0])
                failures += 1
        return best
