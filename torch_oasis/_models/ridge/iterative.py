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
from ...kernels import Kernel
from ...kernels._feature_map import FeatureMap
from .conjugate import REMEMBERED, ConjugateGradients, Operator, without
from .preconditioner import Preconditioner, clusters
from .problem import HeldOut, Problem, Solution
from .tiles import TALL, Blocks, KernelTiles

BLOCK = 1008  # rows in a cluster, and a tile's width; a power of two would clash in the cache
MAX_ITERATIONS = 300
_MOST_LANDMARKS = 2016
_FEWEST_LANDMARKS = 64
_CANDIDATES = 5  # rows that are offered for each landmark
_COORDINATES = 128  # features by which rows are clustered
_VECTORS = 16  # of n × t numbers, that the iteration holds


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
    dtype = whole.rows.dtype
    wide = widest(whole.rows.device)
    while True:
        system = _System(kernel, whole, problem, hidden, options, dtype)
        solution = system.solve(alphas, tol)
        del system
        stalled = not solution.residual <= 2 * tol  # the true residual, not the recurrence's
        if not stalled or dtype == wide or not kernel._is_built_in():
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
        self._comm = whole.comm
        self._dtype = dtype
        self._iterations = 0
        self._progress = False if whole.comm.rank else options.progress
        rank, room = _plan(whole, problem, dtype)
        landmarks, projection = _landmarks(kernel, whole, rank, options.seed, dtype)
        lead = min(_COORDINATES, len(projection))
        leading = landmarks.narrow_copy(0, 0, lead), projection[:lead, :lead].contiguous()
        groups = clusters(FeatureMap(kernel, *leading, dtype).of(whole.rows), BLOCK)
        is_hidden = torch.zeros_like(problem.weights).index_fill_(0, hidden, 1)
        order = torch.cat([each[is_hidden[each].argsort(stable=True)] for each in groups])
        self._order = self._comm.broadcast(order)
        self._problem = problem.take(self._order)
        self._hidden = is_hidden[self._order] > 0
        self._hidden_places = self._order.argsort()[hidden]
        self._scales = self._problem.weights.sqrt()[:, None]
        self._right = self._scales * self._problem.targets
        self._size = without(self._scales, self._right).norm(dim=0)
        ordered = in_memory(whole.rows.take(self._order).to(dtype))
        blocks = Blocks(kernel, ordered, BLOCK, whole.origin, self._comm)
        self._tiles = KernelTiles(blocks, room)
        self._preconditioner = Preconditioner(
            blocks, landmarks, projection, self._scales[:, 0], self._hidden
        )

    def solve(self, alphas: Sequence[float], tol: float) -> Solution:
        """The best solution, with the true relative residual of its worst column."""
        solution = torch.zeros_like(self._right)
        residual = self._right
        best = None
        last = 0.0
        for alpha in sorted(alphas, reverse=True):  # each starts from the smoother one before it
            residual = residual + (last - alpha) * solution
            last = alpha
            solver = self._solver(alpha, solution, residual)
            held = self._validate(alpha, solver)
            solution = solver.solution
            residual = solver.residual
            loss = self._comm.gather_json(held.loss)[0]
            if best is None or loss < best[0]:
                best = loss, alpha, held, solution, residual
        assert best is not None
        _, alpha, held, solution, residual = best
        if alpha != last:
            solver = self._solver(alpha, solution, residual)
        self._run(solver, self._preconditioner.inverse(), self._scales, lambda _: tol, "Solving")
        # Round-off lets the recurrence drift from the true residual.
        residual = self._right - self._matrix(alpha)(solver.solution)
        weight = (self._scales * solver.solution)[self._order.argsort()].to(self._dtype)
        bias = _bias(self._scales, residual)
        error = self._error(self._scales, residual)
        return Solution(alpha, weight, bias, held, self._iterations, error)

    def _solver(self, alpha: float, solution: Tensor, residual: Tensor) -> ConjugateGradients:
        self._preconditioner.factorise(alpha)
        return ConjugateGradients(self._matrix(alpha), solution, residual, self._dtype, self._comm)

    def _validate(self, alpha: float, solver: ConjugateGradients) -> HeldOut:
        """Solve roughly without the hidden rows. Their residuals are then their errors."""
        visible = ~self._hidden[:, None]
        places = self._hidden_places
        constant = self._scales * visible
        rows = self._problem.take(places)

        def errors(residual: Tensor) -> Tensor:
            return residual[places] / self._scales[places] - _bias(constant, residual)

        def goal(residual: Tensor) -> float:
            """A third of the error on unseen rows, which then adds about 5% to it."""
            unseen = (errors(residual).norm() / rows.targets.norm()).nan_to_num(1)
            return min(max(self._comm.gather_json(float(unseen))[0] / 3, 1e-4), 0.1)

        inverse = self._preconditioner.inverse(visible)
        self._run(solver, inverse, constant, goal, f"Validating alpha={alpha:.3g}")
        return HeldOut.of(rows, errors(solver.residual), torch.full_like(rows.weights, math.nan))

    def _run(
        self,
        solver: ConjugateGradients,
        inverse: Operator,
        constant: Tensor,
        goal: Callable[[Tensor], float],
        label: str,
    ) -> None:
        limit = self._iterations + MAX_ITERATIONS
        with progress_bar(self._progress, 100, label) as show:

            def finished(residual: Tensor) -> bool:
                error = self._error(constant, residual)
                tol = goal(residual)
                if not error > tol or self._iterations == limit:
                    show(100)
                    return True
                show(round(100 * math.log(min(error, 1)) / math.log(tol)))
                self._iterations += 1
                return False

            solver.run(inverse, constant, finished)

    def _error(self, constant: Tensor, residual: Tensor) -> float:
        """The largest relative residual of a column, on the rows that take part."""
        norms = (without(constant, residual) * (constant > 0)).norm(dim=0)
        relative = torch.where(self._size > 0, norms / self._size, 0)
        return float(self._comm.broadcast(relative.max()))

    def _matrix(self, alpha: float) -> Operator:
        return lambda u: self._scales * self._tiles(self._scales * u) + alpha * u


def _bias(constant: Tensor, residual: Tensor) -> Tensor:
    return constant[:, 0] @ residual / constant.square().sum()


def _plan(whole: Shard, problem: Problem, dtype: torch.dtype) -> tuple[int, float]:
    """The preconditioner's landmarks, and the bytes left for K. The former saves more time."""
    n = whole.total
    comm = whole.comm
    entries = whole.rows.entries_per_row
    own = math.ceil(n / BLOCK / comm.size) * BLOCK
    t = problem.targets.shape[1]

    def needed(rank: int) -> float:
        rows = n * entries * (whole.rows.dtype.itemsize + dtype.itemsize)
        factors = own * (BLOCK + rank) + 2 * n * min(_COORDINATES, rank) + rank * entries
        factors += 8 * (BLOCK + rank) ** 2  # what is held while they are made
        factors += TALL * BLOCK**2
        vectors = n * (_VECTORS * t + 2 * REMEMBERED)
        return whole.held_bytes + rows + dtype.itemsize * factors + 8 * vectors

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
    comm = whole.comm
    device = whole.rows.device
    count = min(_CANDIDATES * rank, whole.total)
    parts = (torch.arange(count, device=device) * whole.total // count).tensor_split(comm.size)
    rows = in_memory(whole.rows.take(parts[comm.rank]).to(dtype))
    offset = sum(len(each) for each in parts[: comm.rank])
    sample = replace(whole, rows=rows, offset=offset, total=count, targets=None, weights=None)
    options = Options(rank, "rpcholesky", seed=seed, progress=False)
    selection, _ = select(sample, kernel, options, started=time.perf_counter())
    assert selection.indices is not None
    return sample.look_up(selection.indices, rows.take), selection._feature_map(dtype).projection
