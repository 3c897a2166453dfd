"""Kernels, bandwidths and penalties, compared by leave-one-out on a sample of the rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data import in_memory
from ..._runtime.comm import Comm
from ..._runtime.precision import HOST
from ...kernels import Gaussian, Kernel, Laplacian, Matern
from .direct import Direct, kernel_matrix, precise
from .problem import HeldOut, Problem

FAMILIES: dict[str, Callable[[Any], Kernel]] = {
    "gaussian": Gaussian,
    "matern12": partial(Matern, nu=0.5),
    "laplacian": Laplacian,
}
# Steps in octaves of the bandwidth and decades of the penalty. A wider kernel wants less penalty.
_MOVES = ((-1, 0), (1, 0), (0, -1), (0, 1), (1, -1), (-1, 1))
_OCTAVES, _DECADES = (-7, 4), (-6, 3)
_GAIN = 0.003  # the share of the loss that a step must save


class Candidate(NamedTuple):
    """A point of the search."""

    kernel: str
    scaling: str  # the columns' units
    octave: float  # the bandwidth is 2^octave times the automatic one
    decade: float  # the penalty is 10^decade times the weight of an observation


class Trials:
    """Scores candidates on the first `rows` of a sample, and remembers them.

    Args:
        variance: That of each column, over all rows.
        loss: What is to be least.
        out_of_time: Whether to stop improving candidates.
    """

    def __init__(
        self,
        points: Tensor,
        problem: Problem,
        variance: Tensor,
        loss: Callable[[HeldOut], float],
        comm: Comm,
        out_of_time: Callable[[], bool],
    ) -> None:
        self._points, self._problem, self._variance = in_memory(points), problem, variance
        self._loss, self._comm, self.out_of_time = loss, comm, out_of_time
        self._matrix: tuple[Any, Tensor] | None = None
        self._unit = float(problem.weights.sum() / problem.copies.sum())
        self.losses: dict[tuple[Candidate, int], float] = {}
        # Columns that vary only by round-off must not be magnified.
        self._varies = variance > torch.finfo(torch.float32).eps ** 4 * variance.max()
        self.units = {"plain": variance.new_ones(())}
        if not points.is_sparse and self._varies.sum() > 1:
            self.units["standardised"] = torch.where(self._varies, variance.sqrt(), 1)

    def bandwidth(self, candidate: Candidate) -> float | list[float]:
        """One number, or one for each column."""
        units = self.units[candidate.scaling]
        spreads = self._variance.sqrt() / units
        automatic = spreads.sum() if candidate.kernel == "laplacian" else spreads.norm() / 2**0.5
        return (units * (float(automatic) or 1) * 2**candidate.octave).to(HOST).tolist()

    def kernel(self, candidate: Candidate) -> Kernel:
        """The candidate's kernel."""
        return FAMILIES[candidate.kernel](self.bandwidth(candidate)).to(self._variance.device)

    def alpha(self, candidate: Candidate) -> float:
        """The candidate's penalty."""
        return self._unit * 10**candidate.decade

    def loss(self, candidate: Candidate, rows: int) -> float:
        """The loss with each row left out in turn. The first rank's figure holds for all."""
        if (candidate, rows) not in self.losses:
            problem = self._first(rows)[1]
            loss = self._loss(self._system(candidate, rows).solve(problem).held_out)
            loss = self._comm.gather_json(loss)[0]
            self.losses[candidate, rows] = loss if math.isfinite(loss) else math.inf
        return self.losses[candidate, rows]

    def improve(self, best: Candidate, rows: int, step: float) -> Candidate:
        """Pattern search (Hooke and Jeeves, 1961): keep going where the last step gained."""
        moves, failures = list(_MOVES), 0
        while failures < len(moves) and not self.out_of_time():
            wider, smoother = moves[0]
            near = best._replace(
                octave=min(max(best.octave + step * wider, _OCTAVES[0]), _OCTAVES[1]),
                decade=min(max(best.decade + step * smoother, _DECADES[0]), _DECADES[1]),
            )
            if self.loss(near, rows) < (1 - _GAIN) * self.loss(best, rows):
                best, failures = near, 0
            else:
                moves, failures = [*moves[1:], moves[0]], failures + 1
        return best

    def learn_relevance(self, candidate: Candidate, rows: int) -> None:
        """Add units in which a fit's gradient is about as steep along every column.

        Columns that the targets ignore then hardly count. It is one diagonal step of the
        recursive feature machine (Radhakrishnan et al., arXiv:2212.13881).
        """
        kernel, (points, problem) = self.kernel(candidate), self._first(rows)
        weight = self._system(candidate, rows).solve(problem).weight
        points = precise(kernel, points)
        squares = torch.zeros_like(self._variance)
        with torch.enable_grad():
            x = points.clone().requires_grad_()
            for column in (kernel(x, points) @ weight).sum(0):
                (gradient,) = torch.autograd.grad(column, x, retain_graph=True)
                squares += problem.weights @ gradient.square()
        effects = self._comm.broadcast((squares * self._variance).sqrt())
        shares = (effects / effects.mean()).nan_to_num(1) + 0.05
        self.units["relevance"] = self.units["standardised"] / shares

    def _first(self, rows: int) -> tuple[Tensor, Problem]:
        positions = torch.arange(rows, device=self._variance.device)
        return self._points.take(positions), self._problem.take(positions)

    def _system(self, candidate: Candidate, rows: int) -> Direct:
        points, problem = self._first(rows)
        key = (candidate._replace(decade=0), rows)  # the matrix serves every penalty
        if self._matrix is None or self._matrix[0] != key:
            self._matrix = key, kernel_matrix(self.kernel(candidate), points)
        return Direct(self._matrix[1], problem.weights, self.alpha(candidate))
