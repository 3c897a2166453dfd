"""Ridge regression on Nyström features, by the normal equations."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.devices import factorise
from ..._runtime.linalg import invert, product
from ..._runtime.precision import widest
from ...kernels._precomputed import Precomputed
from ..base import Features
from .problem import HeldOut, Problem, Solution, draw, least_loss, left_out

# Rows that are left out in turn: to calibrate, and to choose among penalties.
_CALIBRATION_ROWS = 2048
_VALIDATION_ROWS = 16384
_FOLDS = 5  # into which groups are dealt
_TILE = 2048
_CHEAP = 1e10  # multiplications that are not worth narrowing
_ROUND_OFF = 1e-2  # the relative error in a weight at which float32 products are given up


class Posterior(NamedTuple):
    """The variance of the fit at x is floor + ‖(Φ(x) − mean) root‖²."""

    root: Tensor
    mean: Tensor
    floor: Tensor


def solve_on_landmarks(
    features: Features,
    problem: Problem,
    alphas: Sequence[float],
    seed: int,
    validated: int | None = None,
) -> tuple[Solution, Posterior]:
    """The solution whose penalty has the least error on a sample of `validated` rows, left out.

    The Gram matrix of a large float32 problem is formed in float32. That is nearly always
    enough, since each column of a Cholesky factor has its own scale and errors in proportion.
    If the columns prove to be nearly dependent, it is formed again in float64.
    """
    shard = features.shard
    wide = widest(shard.rows.device)
    narrow = shard.total * features.width**2 > _CHEAP and min(alphas) > 0
    dtype = shard.rows.dtype if narrow else wide
    validated = validated or (_CALIBRATION_ROWS if len(alphas) == 1 else _VALIDATION_ROWS)
    while True:
        equations = _NormalEquations(_products(features, problem, dtype), alphas, dtype)
        held = _validate(features, problem, equations, validated, seed)
        solutions = equations.solutions(held)
        best = least_loss(solutions, shard.comm)
        if dtype == wide or shard.comm.broadcast(equations.round_off(best)) < _ROUND_OFF:
            posterior = equations.posterior(best)
            # Unused slots' features are always zero, and a saved file omits rows of zeros.
            posterior.root[~features.map.projection.any(0)] = 0
            return solutions[best], posterior
        dtype = wide


class _Products(NamedTuple):
    """Aᵀ W A over all ranks, where A is the features, the targets and a column of ones."""

    matrix: Tensor
    width: int  # of the features


class _Sample(NamedTuple):
    problem: Problem
    stands_for: Tensor  # the weight of all rows that each one represents
    features: Tensor
    unexplained: Tensor


def _products(features: Features, problem: Problem, dtype: torch.dtype) -> _Products:
    beside = torch.cat([problem.targets, torch.ones_like(problem.weights)[:, None]], 1)
    return _Products(features.gram(problem.weights.sqrt(), beside, dtype), features.width)


def _validate(
    features: Features, problem: Problem, equations: "_NormalEquations", count: int, seed: int
) -> list[HeldOut]:
    """For each penalty, predictions for a sample of the rows, each made without that row.

    Groups are left out a fifth of them at a time, by taking their products from those of all rows.
    """
    comm = features.shard.comm
    eligible = problem.weights if problem.unseen is None else problem.weights * problem.unseen
    drawn, stands_for = draw(comm.gather(eligible), comm.gather(problem.shares), count, seed)
    weights = torch.zeros_like(problem.weights)
    is_own = (drawn >= features.shard.offset) & (drawn < features.shard.offset + len(weights))
    weights[features.shard.own(drawn)] = stands_for[is_own]

    if problem.groups is None:
        parts = [equations.held_out(each) for each in _samples(features, problem, weights)]
    else:
        parts = []
        for fold in comm.gather((problem.groups[problem.weights > 0] % _FOLDS).unique()).unique():
            inside = problem.groups % _FOLDS == fold
            positions = inside.nonzero()[:, 0]
            own = _products(features.subset(positions), problem.take(positions), equations.dtype)
            others = equations.without(own)
            samples = _samples(features, problem, weights * inside)
            parts += [others.held_out(each, seen=False) for each in samples]
    return [
        HeldOut._make(comm.gather(torch.cat(field)) for field in zip(*tiles, strict=True))
        for tiles in zip(*parts, strict=True)
    ]


def _samples(features: Features, problem: Problem, stands_for: Tensor) -> Iterator[_Sample]:
    """This rank's rows that stand for some weight, in at least one tile."""
    kernel = features.map.kernel
    for positions in stands_for.nonzero()[:, 0].split(_TILE):
        x = features.shard.rows.take(positions)
        tile = features.map(x) if features.kept is None else features.kept[positions]
        known = len(x) and not isinstance(kernel, Precomputed)
        diagonal = kernel.diag(x) if known else math.nan
        unexplained = (diagonal - tile.square().sum(1)).clamp(min=0)
        yield _Sample(problem.take(positions), stands_for[positions], tile, unexplained)


class _NormalEquations:
    """(G + alpha I)⁻¹ = basis diag(gains) basisᵀ for each penalty; G is the features' scatter."""

    def __init__(self, products: _Products, alphas: Sequence[float], dtype: torch.dtype) -> None:
        self.alphas = alphas
        self.dtype = dtype
        self._products = products
        matrix, m = products
        self._squares = matrix.diagonal()[:m]
        self._count = matrix[-1, -1]
        means = matrix[-1] / self._count
        self._mean = means[:m]
        self._centre = means[m:-1]
        scatter = matrix.addr(means, means, alpha=-float(self._count))
        noise = float(m * torch.finfo(scatter.dtype).eps * self._squares.max())
        solved = _solve(scatter[:m, :m], scatter[:m, m:-1], alphas, noise, dtype)
        basis, self._gains, self._weights = solved
        self._basis = basis.to(dtype)

    def without(self, part: _Products) -> "_NormalEquations":
        """The equations of the other rows."""
        rest = part._replace(matrix=self._products.matrix - part.matrix)
        return _NormalEquations(rest, self.alphas, self.dtype)

    def held_out(self, sample: _Sample, seen: bool = True) -> list[HeldOut]:
        """For each penalty. If these equations have `seen` the rows, each is left out in turn."""
        rows = sample.problem
        centred = sample.features - self._mean
        coordinates = product(centred.to(self.dtype), self._basis)
        spreads = 1 / self._count + coordinates.square_().to(centred.dtype) @ self._gains.T
        results = []
        for alpha, weight, spread in zip(self.alphas, self._weights, spreads.T, strict=True):
            errors = rows.targets - self._centre - centred @ weight
            if seen:
                held = left_out(rows, errors, rows.weights * spread, alpha)
            else:
                held = HeldOut.of(rows, errors, alpha * spread)
            variances = held.variances + sample.unexplained
            results.append(held._replace(weights=sample.stands_for, variances=variances))
        return results

    def solutions(self, held_out: list[HeldOut]) -> list[Solution]:
        """One for each penalty."""
        return [
            Solution(alpha, weight, self._centre - self._mean @ weight, held)
            for alpha, weight, held in zip(self.alphas, self._weights, held_out, strict=True)
        ]

    def round_off(self, which: int) -> Tensor:
        """An estimate of the weights' relative error, from the variance inflation factors."""
        inflation = self._squares * (self._basis.square() @ self._gains[which].to(self.dtype))
        return inflation.max() * math.sqrt(len(inflation)) * torch.finfo(self.dtype).eps

    def posterior(self, which: int) -> Posterior:
        """The uncertainty of one solution."""
        alpha = self.alphas[which]
        root = self._basis * (alpha * self._gains[which]).sqrt().to(self.dtype)
        return Posterior(root, self._mean, alpha / self._count)


def _solve(
    gram: Tensor, cross: Tensor, alphas: Sequence[float], noise: float, dtype: torch.dtype
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """A basis, good to `dtype`, and each penalty's gains and weights. `noise` gets no gain."""
    if len(alphas) == 1 and alphas[0] > noise:  # a factorisation is ten times cheaper
        penalised = gram.clone()
        penalised.diagonal().add_(alphas[0])
        cholesky, failed = torch.linalg.cholesky_ex(penalised)
        if not failed:
            weight = factorise(torch.cholesky_solve, cross, cholesky)
            return invert(cholesky.to(dtype)).T, gram.new_ones(1, len(gram)), [weight]
    values, vectors = factorise(torch.linalg.eigh, gram)
    shifted = values.clamp(min=0) + values.new_tensor(alphas)[:, None]
    gains = torch.where(shifted > noise, 1 / shifted, 0)
    projected = vectors.T @ cross
    return vectors, gains, [vectors @ (each[:, None] * projected) for each in gains]
