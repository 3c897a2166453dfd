"""Forward selection on the ridge loss of the targets.

Candidates are drawn where the prediction error is large. Their columns are orthogonalised against
the features so far, and those that cut the loss most are taken.
"""

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard, one_hot
from ..._runtime.linalg import add_gram, add_product, product, symmetric
from ..._runtime.precision import widest
from ..elimination import Array, Elimination
from ..residuals import Residuals
from ..state import SelectionState
from .base import Rule, pool_bytes

_CANDIDATES = 288
_FEWEST, _MOST = 48, 96  # pivots in a round
_RIDGE = 1e-3  # times the mean diagonal entry


class Supervised(Rule):
    """Keeps the normal equations of ridge regression on an intercept and the features."""

    needs_targets = True

    def __init__(self, state: SelectionState) -> None:
        super().__init__(state)
        shard, comm, wide = state.shard, state.comm, widest(state.device)
        targets = shard.targets
        assert targets is not None
        if not targets.is_floating_point():
            targets = one_hot(targets, comm)[0].to(wide)
        targets = targets[:, None] if targets.ndim == 1 else targets
        targets = targets - comm.sum(targets.sum(0)) / shard.total
        spread = (comm.sum(targets.square().sum()) / shard.total).sqrt()
        self._targets = (targets / (spread or 1)).to(shard.rows.dtype)
        # The second term keeps the equations definite in spite of round-off in their sums.
        share = _RIDGE / shard.total + torch.finfo(shard.rows.dtype).eps
        self._ridge = share * state.history.traces[0]
        self._level = 0
        self._gram = targets.new_full((1, 1), shard.total)  # of [1, F], with the ridge
        self._moments = targets.new_zeros(1, targets.shape[1])  # [1, F]ᵀ targets

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        assert shard.targets is not None
        labels = not shard.targets.is_floating_point()
        outputs = len(shard.targets.unique()) if labels else shard.targets[:1].numel()
        tables = 24 * (capacity**2 + outputs * shard.rows.count)
        return pool_bytes(shard, capacity, _CANDIDATES) + tables

    def extend(self, limit: int) -> None:
        state = self.state
        self._absorb()
        cholesky = torch.linalg.cholesky(self._gram)
        errors = self._errors(torch.cholesky_solve(self._moments, cholesky))
        # The constant keeps rows in play when the targets are already fitted exactly.
        chances = errors.square().sum(1).to(cholesky.dtype).square() + 1e-30
        positions = state.draw(chances * (self.open_residuals() > 0), _CANDIDATES)[0].unique()
        # Candidates are scored on the other rows, so that none wins by fitting its own noise.
        errors[positions] = 0
        pool = state.pool(positions)
        squares, overlaps, gains = self._products(pool, errors)
        inside = torch.linalg.solve_triangular(cholesky, overlaps.T, upper=False)
        outside = (squares - inside.T @ inside).cpu().double()

        def pivots(elimination: Elimination) -> None:
            curvature = outside + self._ridge * elimination.matrix()
            _lower_loss(elimination, curvature.numpy(), gains.cpu().double().numpy())

        state.comm.check_in()
        self.choose(pool, min(limit, max(_FEWEST, min(state.basis.size, _MOST))), pivots)

    def _absorb(self) -> None:
        """Extend the normal equations by the landmarks added since the last round."""
        state, old, new = self.state, self._level, self.state.basis.size
        if old == new:
            return
        sums = self._gram.new_zeros(new - old, 1 + new + self._targets.shape[1])
        for span, _, features in state.residuals.tiles(state.basis):
            sums += _cross(features[:, old:], features, self._targets[span])
        products, moments = state.comm.sum(sums).tensor_split([1 + new], 1)
        products[:, 1 + old :].diagonal().add_(self._ridge)
        self._gram = torch.cat([torch.cat([self._gram, products[:, : 1 + old].T], 1), products])
        self._moments, self._level = torch.cat([self._moments, moments]), new

    def _errors(self, weights: Tensor) -> Tensor:
        weights = weights.to(self._targets.dtype)
        errors = self._targets - weights[0]
        for span, _, features in self.state.residuals.tiles(self.state.basis):
            add_product(errors[span], features, weights[1:], -1)
        return errors

    def _products(self, pool: Residuals, errors: Tensor) -> list[Tensor]:
        """RᵀR, Rᵀ[1, F] and Rᵀ errors, where R holds the candidates' residual columns."""
        state, dtype = self.state, self.scoring_dtype()
        pool = pool.to(dtype)
        kernel = state.basis.columns(pool.points())
        widths = [len(pool), 1 + state.basis.size, errors.shape[1]]
        sums = self._gram.new_zeros(len(pool), sum(widths))
        for span, x, features in state.residuals.tiles(state.basis):
            columns = add_product(kernel(x.to(dtype)), features.to(dtype), pool.features.T, -1)
            # The round-off of a sum over rows varies with the sharding, so it gets every digit.
            columns = columns.to(features.dtype)
            add_gram(squares := columns.new_zeros(len(pool), len(pool)), columns)
            sums[:, : len(pool)] += squares
            sums[:, len(pool) :] += _cross(columns, features, errors[span])
        squares, *rest = state.comm.sum(sums).split(widths, 1)
        return [symmetric(squares), *rest]


def _cross(columns: Tensor, features: Tensor, targets: Tensor) -> Tensor:
    """columnsᵀ [1, features, targets]."""
    products = (product(columns.T, features), product(columns.T, targets))
    return torch.cat([columns.sum(0)[:, None], *products], 1)


def _lower_loss(pool: Elimination, curvature: Array, gains: Array) -> None:
    """Pivot by ‖gains[c]‖² / curvature[c, c], the fall in the loss, eliminating both as it goes."""
    left = curvature.diagonal().copy()
    # What the subtraction leaves of a nearly dependent column is round-off.
    trusted = 1e-4 * np.abs(left)
    columns = np.zeros((pool.limit, len(left)))
    for done in range(pool.limit):
        eligible = pool.residual > pool.least_pivot
        useful = eligible & (left > trusted)
        if not useful.any():
            if not done and eligible.any():
                pool.pivot(int(pool.residual.argmax()))
            return
        falls = np.divide((gains**2).sum(1), left, out=np.full_like(left, -1), where=useful)
        best = int(falls.argmax())
        root = np.sqrt(left[best])
        earlier = np.einsum("j,jp->p", columns[:done, best], columns[:done])
        columns[done] = column = (curvature[best] - earlier) / root
        gains -= np.outer(column, gains[best] / root)
        left -= column**2
        pool.pivot(best)
