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
from .problem import HeldOut, Problem, Solution, left_out, shuffled

# Rows that are left out in turn: to calibrate, and to choose among penalties.
_CALIBRATION_ROWS = 2048
_VALIDATION_ROWS = 16384
_TILE = 2048
_CHEAP = 1e10  # multiplications that are not worth narrowing
_ROUND_OFF = 1e-2  # the relative error in a weight at which float32 products are given up


class Posterior(NamedTuple):
    """The variance of the fit at x is floor + ‖(Φ(x) − mean) root‖²."""

    root: Tensor
    mean: Tensor
    floor: Tensor


def solve_on_landmarks(
    features: Features, problem: Problem, alphas: Sequence[float], seed: int
) -> tuple[Solution, Posterior]:
    """The solution whose penalty has the least leave-one-out error.

    The Gram matrix of a large float32 problem is formed in float32. That is nearly always
    enough, since each column of a Cholesky factor has its own scale and errors in proportion.
    If the columns prove to be nearly dependent, it is formed again in float64.
    """
    rows, m = features.shard.rows, features.width
    wide = widest(rows.device)
    narrow = features.shard.total * m**2 > _CHEAP and min(alphas) > 0
    dtype = rows.dtype if narrow else wide
    while True:
        equations = _NormalEquations(features, problem, alphas, dtype)
        solutions = equations.solutions(_left_out_rows(features, problem, alphas, seed))
        losses = equations.mean.new_tensor([each.held_out.loss for each in solutions])
        best = int(features.shard.comm.broadcast(losses).nan_to_num(math.inf).argmin())
        if dtype == wide or features.shard.comm.broadcast(equations.round_off(best)) < _ROUND_OFF:
            posterior = equations.posterior(best)
            # Unused slots' features are always zero, and a saved file omits rows of zeros.
            posterior.root[~features.map.projection.any(0)] = 0
            return solutions[best], posterior
        dtype = wide


class _Sample(NamedTuple):
    problem: Problem
    features: Tensor
    unexplained: Tensor


def _left_out_rows(
    features: Features, problem: Problem, alphas: Sequence[float], seed: int
) -> Iterator[_Sample]:
    """This rank's part of a sample of the rows that have weight, in at least one tile."""
    shard, kernel = features.shard, features.map.kernel
    live = problem.weights.nonzero()[:, 0]
    counts = shard.comm.gather_json(len(live))
    size = _CALIBRATION_ROWS if len(alphas) == 1 else _VALIDATION_ROWS
    drawn = shuffled(sum(counts), size, seed, live.device) - sum(counts[: shard.comm.rank])
    for positions in live[drawn[(drawn >= 0) & (drawn < len(live))].sort().values].split(_TILE):
        x = shard.rows.take(positions)
        tile = features.map(x) if features.kept is None else features.kept[positions]
        known = len(x) and not isinstance(kernel, Precomputed)
        diagonal = kernel.diag(x) if known else math.nan
        unexplained = (diagonal - tile.square().sum(1)).clamp(min=0)
        yield _Sample(problem.take(positions), tile, unexplained)


class _NormalEquations:
    """(G + alpha I)⁻¹ = basis diag(gains) basisᵀ for each penalty; G is the features' scatter."""

    def __init__(
        self, features: Features, problem: Problem, alphas: Sequence[float], dtype: torch.dtype
    ) -> None:
        m, weights = features.width, problem.weights
        self._comm, self._alphas, self._dtype = features.shard.comm, alphas, dtype
        beside = torch.cat([problem.targets, torch.ones_like(weights)[:, None]], 1)
        products = features.gram(weights.sqrt(), beside, dtype)
        self._squares = products.diagonal()[:m].clone()
        self._count = products[-1, -1].clone()
        means = products[-1] / self._count
        scatter = products.addr_(means, means, alpha=-float(self._count))
        self.mean, self._centre = means[:m], means[m:-1]
        noise = float(m * torch.finfo(scatter.dtype).eps * self._squares.max())
        gram, cross = scatter[:m, :m], scatter[:m, m:-1]
        basis, self._gains, self._weights = _solve(gram, cross, alphas, noise, dtype)
        self._basis = basis.to(dtype)

    def solutions(self, samples: Iterator[_Sample]) -> list[Solution]:
        """One for each penalty, with the samples' rows left out in turn."""
        basis, weights, parts = self._basis, self._weights, []
        for problem, tile, unexplained in samples:
            centred = tile - self.mean
            coordinates = product(centred.to(basis.dtype), basis)
            spreads = 1 / self._count + coordinates.square_().to(centred.dtype) @ self._gains.T
            part = []
            for alpha, weight, spread in zip(self._alphas, weights, spreads.T, strict=True):
                errors = problem.targets - self._centre - centred @ weight
                held = left_out(problem, errors, problem.weights * spread, alpha)
                part.append(held._replace(variances=held.variances + unexplained))
            parts.append(part)
        return [
            Solution(alpha, weight, self._centre - self.mean @ weight, self._joined(held))
            for alpha, weight, *held in zip(self._alphas, weights, *parts, strict=True)
        ]

    def round_off(self, which: int) -> Tensor:
        """An estimate of the weights' relative error, from the variance inflation factors."""
        inflation = self._squares * (self._basis.square() @ self._gains[which].to(self._dtype))
        return inflation.max() * math.sqrt(len(inflation)) * torch.finfo(self._dtype).eps

    def posterior(self, which: int) -> Posterior:
        """The uncertainty of one solution."""
        alpha = self._alphas[which]
        root = self._basis * (alpha * self._gains[which]).sqrt().to(self._dtype)
        return Posterior(root, self.mean, alpha / self._count)

    def _joined(self, parts: Sequence[HeldOut]) -> HeldOut:
        return HeldOut(*(self._comm.gather(torch.cat(each)) for each in zip(*parts, strict=True)))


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
    gains, projected = torch.where(shifted > noise, 1 / shifted, 0), vectors.T @ cross
    return vectors, gains, [vectors @ (each[:, None] * projected) for each in gains]
