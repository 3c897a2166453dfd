"""Forward selection on the ridge loss of the targets.

A round draws candidates where the prediction error e is large. If candidate c has the column r in
the residual matrix, adding it to the fit lowers the loss by at least

    ‖rᵀe‖² / (‖r‖² + ridge · r[c]),

and by more once the earlier weights are fitted again, as they are before each round. The gain rᵀe
is a small correlation that needs every row. The curvature ‖r‖², and the products between
candidates that keep a round from taking like ones, need not be exact and come from a sketch.
"""

import numpy as np
import torch
from torch import Tensor

from ..._data import Shard, one_hot
from ..._runtime.linalg import add_product
from ..._runtime.precision import widest
from ..elimination import Array, Elimination
from ..residuals import Residuals
from ..sketch import Sketch
from ..state import SelectionState
from .base import Rule, pool_bytes

_CANDIDATES = 384
_FEWEST, _MOST = 48, 96  # pivots in a round
_RIDGE = 1e-3  # times the mean diagonal entry
_SKETCH_ROWS = 1152
_WIDE = 64  # features, from which a kernel in float32 saves more than converting the rows costs


class Supervised(Rule):
    """Keeps the normal equations of ridge regression on A = [1, F], for the features F."""

    needs_targets = True

    def __init__(self, state: SelectionState) -> None:
        super().__init__(state)
        shard = state.shard
        assert shard.targets is not None
        self._has_labels = not shard.targets.is_floating_point()
        self._targets = _standardised_targets(shard.targets, shard)
        # The second term keeps the equations definite in spite of round-off in their sums.
        share = _RIDGE / shard.total + torch.finfo(shard.rows.dtype).eps
        self._ridge = share * state.history.traces[0]
        self._level = 0  # the landmarks that the equations and the sketch hold
        self._cholesky = shard.mean.new_full((1, 1), shard.total**0.5)  # of AᵀA + ridge
        self._moments = shard.mean.new_zeros(1, self._targets.shape[1])  # Aᵀ targets
        self._sketch = Sketch(shard, _SKETCH_ROWS, state.random(stream=1))
        self._sketched_features = self._targets.new_zeros(self._sketch.height, state.basis.capacity)

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        assert shard.targets is not None
        labels = not shard.targets.is_floating_point()
        outputs = len(shard.targets.unique()) if labels else shard.targets[:1].numel()
        tables = 24 * (capacity**2 + outputs * shard.rows.count)
        sketches = 8 * min(_SKETCH_ROWS, shard.total) * (capacity + 2 * _CANDIDATES)
        return pool_bytes(shard, capacity, _CANDIDATES) + tables + sketches

    def extend(self, limit: int) -> None:
        state = self.state
        self._absorb()
        weights = _solve(self._cholesky, self._moments)
        errors = self._errors(weights)
        positions = self._draw(errors)
        pool = state.pool(positions)
        own_errors = state.comm.gather(errors[positions])
        products, sketch = self._measure(pool, errors)

        def pivots(elimination: Elimination) -> None:
            # The candidates' columns are K − F Pᵀ, for the pool's features P. The products with F
            # need no pass: one is in the sketch, and the normal equations say Fᵀe = ridge · w.
            features = pool.features.T
            columns = add_product(sketch, self._sketched_features[:, : self._level], features, -1)
            gains = products - self._ridge * weights[1:].T @ features.to(weights.dtype)
            # Candidates are scored on the other rows, so that none wins by fitting its own noise.
            block = elimination.matrix()
            gains = gains.cpu().double() - own_errors.T.cpu().double() @ block
            curvature = (columns.T @ columns).cpu().double() + self._ridge * block
            _lower_loss(elimination, curvature.numpy(), gains.numpy())

        state.comm.check_in()
        self.choose(pool, min(limit, max(_FEWEST, min(state.basis.size, _MOST))), pivots)

    def _absorb(self) -> None:
        """Extend the equations and the sketch by the landmarks added since the last round."""
        state = self.state
        old = self._level
        new = state.basis.size
        if old == new:
            return
        sums = self._moments.new_zeros(new - old, 1 + new + self._targets.shape[1])
        sketch = self._targets.new_zeros(self._sketch.height, new - old)
        for span, _, features in state.residuals.tiles(state.basis):
            added = features[:, old:]
            sums[:, 0] += added.sum(0)
            sums[:, 1 : 1 + new] += added.T @ features
            sums[:, 1 + new :] += (self._targets[span].T @ added).T
            self._sketch.add(sketch, span, added)
        products, moments = state.comm.sum(sums).tensor_split([1 + new], 1)
        products[:, 1 + old :].diagonal().add_(self._ridge)
        self._cholesky = _bordered(self._cholesky, products)
        self._moments = torch.cat([self._moments, moments])
        self._sketched_features[:, old:new] = state.comm.sum(sketch)
        self._level = new

    def _errors(self, weights: Tensor) -> Tensor:
        """targets − A weights, for this rank's rows."""
        weights = weights.to(self._targets.dtype)
        errors = self._targets - weights[0]
        for span, _, features in self.state.residuals.tiles(self.state.basis):
            add_product(errors[span], features, weights[1:], -1)
        return errors

    def _draw(self, errors: Tensor) -> Tensor:
        """This rank's candidates, as ascending positions."""
        chances = errors.square().sum(1).to(self._moments.dtype)
        # Errors in labels are bounded, so the worst can be favoured more. With values, a few
        # outliers would then take all the draws.
        if self._has_labels:
            chances = chances.square()
        # The constant keeps rows in play when the targets are already fitted exactly.
        chances = (chances + 1e-30) * (self.open_residuals() > 0)
        return self.state.draw(chances, _CANDIDATES)[0].unique()

    def _measure(self, pool: Residuals, errors: Tensor) -> tuple[Tensor, Tensor]:
        """errorsᵀ K and the sketch of K, for the kernel K between all rows and the pool."""
        state = self.state
        rows = state.shard.rows
        dtype = self.scoring_dtype() if rows.entries_per_row >= _WIDE else rows.dtype
        kernel = state.basis.columns(pool.points().to(dtype))
        # The round-off of a sum over rows varies with the sharding, so sums get every digit.
        products = self._moments.new_zeros(errors.shape[1], len(pool))
        sketch = errors.new_zeros(self._sketch.height, len(pool))
        for span, x in rows.tiles(state.plan.height):
            products += self._sketch.add_kernel(sketch, span, kernel, x.to(dtype), errors[span])
        return state.comm.sum(products), state.comm.sum(sketch)


def _solve(cholesky: Tensor, right: Tensor) -> Tensor:
    """As `torch.cholesky_solve`, which would first copy the factor."""
    halfway = torch.linalg.solve_triangular(cholesky, right, upper=False)
    return torch.linalg.solve_triangular(cholesky.T, halfway, upper=True)


def _bordered(cholesky: Tensor, rows: Tensor) -> Tensor:
    """The Cholesky factor of a matrix that has gained `(new, old + new)` rows, from its old one."""
    old = len(cholesky)
    left = torch.linalg.solve_triangular(cholesky, rows[:, :old].T, upper=False).T
    grown = torch.nn.functional.pad(cholesky, (0, len(rows), 0, len(rows)))
    grown[old:, :old] = left
    grown[old:, old:] = torch.linalg.cholesky(rows[:, old:] - left @ left.T)
    return grown


def _standardised_targets(targets: Tensor, shard: Shard) -> Tensor:
    """This rank's `(n, t)` targets, or one-hot labels, with mean 0 and total variance 1."""
    if not targets.is_floating_point():
        targets = one_hot(targets, shard.comm)[0].to(widest(targets.device))
    targets = targets[:, None] if targets.ndim == 1 else targets
    targets = targets - shard.comm.sum(targets.sum(0)) / shard.total
    spread = (shard.comm.sum(targets.square().sum()) / shard.total).sqrt()
    return (targets / (spread or 1)).to(shard.rows.dtype)


def _lower_loss(pool: Elimination, curvature: Array, gains: Array) -> None:
    """Pivot by ‖gains[:, c]‖² / curvature[c, c], and eliminate each pivot from both."""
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
        falls = np.divide(
            np.einsum("tp,tp->p", gains, gains), left, out=np.full_like(left, -1), where=useful
        )
        best = int(falls.argmax())
        root = np.sqrt(left[best])
        earlier = np.einsum("j,jp->p", columns[:done, best], columns[:done])
        columns[done] = column = (curvature[best] - earlier) / root
        gains -= gains[:, best, None] / root * column
        left -= column**2
        pool.pivot(best)
