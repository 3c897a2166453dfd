"""Ridge regression on the whole of a large kernel matrix."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._data import Shard, in_memory
from ..._runtime import checks, memory
from ..._runtime.precision import widest
from ..._runtime.progress import progress_bar
from ..._selection.engine import select
from ..._selection.options import Options
from ..._selection.result import map_of
from ...kernels import Kernel
from ...kernels._expansion import Expansion
from ...kernels._feature_map import FeatureMap
from .conjugate import Operator, conjugate_gradients, without
from .preconditioner import Preconditioner, clusters
from .problem import HeldOut, Problem, Solution
from .tiles import Blocks, KernelTiles

BLOCK = 1008  # rows in a tile and in a cluster; a power of two would clash in the cache
MAX_ITERATIONS = 300
_MOST_LANDMARKS = 2048
_FEWEST_LANDMARKS = 64
_CANDIDATES = 5  # rows that are offered for each landmark
_COORDINATES = 128  # features by which rows are clustered
_VALIDATION_TOL = 0.03  # the fit's error is then small beside that on unseen rows
_VECTORS = 14  # of n × t numbers, that the iteration holds


def solve_iteratively(
    kernel: Kernel,
    whole: Shard,
    problem: Problem,
    alphas: Sequence[float],
    hidden: Tensor,
    tol: float,
    options: Options,
) -> Solution:
    """Choose among the penalties without the `hidden` rows, and then go on with all rows.

    Args:
        whole: All ranks' rows, on every rank. Its `comm` shares out the work.
    """
    dtype, wide = whole.rows.dtype, widest(whole.rows.device)
    while True:
        system = _System(kernel, whole, problem, hidden, options, dtype)
        solution = system.solve(alphas, tol)
        del system
        stalled = not solution.residual <= 2 * tol  # the true residual, not the recurrence's
        if not stalled or dtype == wide or not kernel._takes_any_dtype:
            break
        dtype = wide
    if stalled:
        checks.warn(
            f"The exact solve did not converge: its relative residual is {solution.residual:.2g} "
            f"after {solution.iterations} iterations, and tol is {tol:.2g}. Raise alpha or tol."
        )
    return solution


class _System:
    """(S K S + alpha I) u + S bias = S y, with the rows in the order of their clusters."""

    def __init__(
        self,
        kernel: Kernel,
        whole: Shard,
        problem: Problem,
        hidden: Tensor,
        options: Options,
        dtype: torch.dtype,
    ) -> None:
        self._comm, self._dtype, self._iterations = whole.comm, dtype, 0
        self._progress = False if whole.comm.rank else options.progress
        rank, room = _plan(whole, problem, dtype)
        landmarks, projection = _landmarks(kernel, whole, rank, options.seed, dtype)
        self._rank, self._features = len(projection), Expansion(kernel, landmarks, projection)
        lead = min(_COORDINATES, self._rank)
        leading = landmarks.narrow_copy(0, 0, lead), projection[:lead, :lead].contiguous()
        groups = clusters(FeatureMap(kernel, *leading, dtype).of(whole.rows), BLOCK)
        is_hidden = torch.zeros_like(problem.weights).index_fill_(0, hidden, 1)
        order = torch.cat([each[is_hidden[each].argsort(stable=True)] for each in groups])
        self._order = self._comm.broadcast(order)
        self._problem, self._hidden = problem.take(self._order), is_hidden[self._order] > 0
        self._hidden_places = self._order.argsort()[hidden]
        self._scales = self._problem.weights.sqrt()[:, None]
        self._right = self._scales * self._problem.targets
        self._size = without(self._scales, self._right).norm(dim=0)
        points = [whole.rows.take(each).to(dtype) for each in self._order.split(BLOCK)]
        self._blocks = Blocks(kernel, points, whole.origin, self._comm)
        self._tiles = KernelTiles(self._blocks, room)

    def solve(self, alphas: Sequence[float], tol: float) -> Solution:
        """The best solution, with the true relative residual of its worst column."""
        solution, residual = torch.zeros_like(self._right), self._right.clone()
        best, last = None, 0.0
        for alpha in sorted(alphas, reverse=True):  # each starts from the smoother one before it
            residual += (last - alpha) * solution
            preconditioner, last = None, alpha  # its memory is needed for the next
            preconditioner = self._preconditioner(alpha)
            held = self._validate(alpha, preconditioner, solution, residual)
            loss = float(self._comm.broadcast(residual.new_tensor(held.loss)))
            if best is None or loss < best[0]:
                best = loss, alpha, held, solution.clone(), residual.clone()
        assert best is not None and preconditioner is not None
        _, alpha, held, solution, residual = best
        if alpha != last:
            del preconditioner
            preconditioner = self._preconditioner(alpha)
        self._iterate(alpha, preconditioner.inverse(), self._scales, solution, residual, tol)
        residual = self._right - self._matrix(alpha)(solution)
        weight = (self._scales * solution)[self._order.argsort()].to(self._dtype)
        bias, error = _bias(self._scales, residual), self._error(self._scales, residual)
        return Solution(alpha, weight, bias, held, self._iterations, error)

    def _validate(
        self, alpha: float, preconditioner: Preconditioner, solution: Tensor, residual: Tensor
    ) -> HeldOut:
        """Solve roughly without the hidden rows. Their residuals are then their errors."""
        visible, places = ~self._hidden[:, None], self._hidden_places
        constant = self._scales * visible
        inverse = preconditioner.inverse(visible)
        self._iterate(alpha, inverse, constant, solution, residual, _VALIDATION_TOL, places)
        errors = residual[places] / self._scales[places] - _bias(constant, residual)
        rows = self._problem.take(places)
        return HeldOut(*rows, rows.targets - errors, torch.full_like(rows.weights, math.nan))

    def _iterate(
        self,
        alpha: float,
        inverse: Operator,
        constant: Tensor,
        solution: Tensor,
        residual: Tensor,
        tol: float,
        hidden: Tensor | None = None,
    ) -> None:
        first = self._iterations
        label = "Solving" if hidden is None else f"Validating alpha={alpha:.3g}"

        def finished(residual: Tensor) -> bool:
            error, goal = self._error(constant, residual), tol
            if hidden is not None:  # where unseen rows are predicted well, the fit must be closer
                unseen = (
                    residual[hidden] / self._scales[hidden] - _bias(constant, residual)
                ).norm()
                spread = self._problem.targets[hidden].norm()
                share = float(self._comm.broadcast(unseen / spread).nan_to_num(1))
                goal = min(tol, max(share / 8, tol / 100))
            show(round(100 * min(math.log(min(max(error, goal), 1)) / math.log(goal), 1)))
            if not error > goal or self._iterations - first == MAX_ITERATIONS:
                return True
            self._iterations += 1
            return False

        show: Callable[[int], object]
        with progress_bar(self._progress, 100, label) as show:
            conjugate_gradients(
                self._matrix(alpha), inverse, constant, solution, residual, finished
            )

    def _error(self, constant: Tensor, residual: Tensor) -> float:
        """The largest relative residual of a column, on the rows that take part."""
        norms = (without(constant, residual) * (constant > 0)).norm(dim=0)
        relative = torch.where(self._size > 0, norms / self._size, 0)
        return float(self._comm.broadcast(relative.max()))

    def _matrix(self, alpha: float) -> Operator:
        return lambda u: self._scales * self._tiles(self._scales * u) + alpha * u

    def _preconditioner(self, alpha: float) -> Preconditioner:
        scales = self._scales[:, 0]
        return Preconditioner(self._blocks, self._features, self._rank, scales, self._hidden, alpha)


def _bias(constant: Tensor, residual: Tensor) -> Tensor:
    return constant[:, 0] @ residual / constant.square().sum()


def _plan(whole: Shard, problem: Problem, dtype: torch.dtype) -> tuple[int, float]:
    """The preconditioner's landmarks, and the bytes left for K. The former saves more time."""
    n, comm, entries = whole.total, whole.comm, whole.rows.entries_per_row
    own = math.ceil(n / BLOCK / comm.size) * BLOCK

    def needed(rank: int) -> float:
        rows = n * entries * (whole.rows.dtype.itemsize + dtype.itemsize)
        factors = own * (BLOCK + rank) + 2 * n * min(_COORDINATES, rank) + rank * entries
        working = 10 * (BLOCK + rank) ** 2 + _VECTORS * 2 * problem.targets.numel()
        return whole.held_bytes + rows + dtype.itemsize * (factors + working)

    rank = min(n // 8, _MOST_LANDMARKS)
    while rank > _FEWEST_LANDMARKS and needed(rank) > whole.memory_limit:
        rank //= 2
    memory.require(
        needed(rank),
        whole.memory_limit,
        f"An exact solve on {n:,} rows",
        "raise memory_limit, add ranks or leave exact off",
    )
    rank = max(min(comm.gather_json(rank)), 1)
    return rank, whole.memory_limit - needed(rank)


def _landmarks(
    kernel: Kernel, whole: Shard, rank: int, seed: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Random pivots among evenly spread rows, and their projection. The ranks share the rows."""
    comm, device = whole.comm, whole.rows.device
    count = min(_CANDIDATES * rank, whole.total)
    parts = (torch.arange(count, device=device) * whole.total // count).tensor_split(comm.size)
    rows = in_memory(whole.rows.take(parts[comm.rank]).to(dtype))
    offset = sum(len(each) for each in parts[: comm.rank])
    sample = replace(whole, rows=rows, offset=offset, total=count, targets=None, weights=None)
    options = Options(rank, "rpcholesky", seed=seed, progress=False)
    selection, _ = select(sample, kernel, options, started=time.perf_counter())
    assert selection.indices is not None
    return sample.look_up(selection.indices, rows.take), map_of(selection, dtype).projection
