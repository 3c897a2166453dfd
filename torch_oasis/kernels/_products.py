"""Inner products and distances between tiles of rows and fixed landmarks, dense or sparse."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._data.convert import sparse
from .._runtime.precision import widest
from .._runtime.tracing import is_traced
from ._base import Block, dense_only

# The error that cancellation may leave in a scaled squared distance, and so in a kernel value.
_TOLERANCE = {torch.float32: 2.0**-18, torch.float64: 2.0**-40}


def squared_norms(x: Tensor, weights: Tensor | None = None) -> Tensor:
    """Σⱼ wⱼ xⱼ² for each row."""
    if not x.is_sparse:
        factors = x.new_ones(()) if weights is None else weights
        # The norm makes no n × d temporary, but is slow on short rows and has no second
        # derivative at zero.
        if x.requires_grad or factors.ndim or x.shape[1] < 16:
            return (x * x) @ factors.expand(x.shape[1]).contiguous()
        return x.norm(dim=1).square_() * factors
    (rows, columns), terms = x.coalesce().indices(), x.coalesce().values().square()
    terms = terms if weights is None else terms * weights.expand(x.shape[1])[columns]
    return terms.new_zeros(x.shape[0]).index_add(0, rows, terms)


class InnerProducts:
    """The block x ↦ x diag(weights) yᵀ."""

    def __init__(self, y: Tensor, weights: Tensor | None = None) -> None:
        self._lookup = self._used = None
        if y.is_sparse:
            width = y.shape[1]
            y, self._lookup, self._used = _drop_empty_columns(y)
            weights = None if weights is None else weights.expand(width)[self._used]
        self._table = (y if weights is None else y * weights).T

    def __call__(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        if not x.is_sparse:
            return torch.mm(self._dense(x), self._table, out=out)
        x, self._table = x.coalesce(), self._table.contiguous()
        rows, columns = x.indices()
        starts = torch.searchsorted(rows.contiguous(), torch.arange(len(x), device=x.device))
        columns = columns if self._lookup is None else self._lookup[columns]
        # A weighted sum of table rows is a sparse product, and the fastest one that torch has.
        return embedding_bag(
            columns, self._table, starts, mode="sum", per_sample_weights=x.values()
        )

    def added_to(self, base: Tensor, x: Tensor) -> Tensor:
        """`base` plus the block. It may overwrite `base`, to which a product adds at no cost."""
        if x.is_sparse or is_traced(x):
            return base + self(x)
        return base.addmm_(self._dense(x), self._table)

    def _dense(self, x: Tensor) -> Tensor:
        return x if self._used is None else x[:, self._used]


def _drop_empty_columns(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A dense form of a few very wide rows. One last column of zeros stands for all the rest."""
    y = y.coalesce()
    rows, columns = y.indices()
    used, places = columns.unique(return_inverse=True)
    lookup = used.new_full((y.shape[1],), len(used))
    lookup[used] = torch.arange(len(used), device=y.device)
    compact = sparse(torch.stack([rows, places]), y.values(), (len(y), len(used) + 1))
    return compact.to_dense(), lookup, torch.cat([used, used.new_zeros(1)])


def squared_distances(
    y: Tensor, scale: Tensor, origin: Tensor | None, *, sign: int = 1, sharp: bool = False
) -> Block:
    """x ↦ sign ‖(x − y) scale‖², by the cheapest route that is accurate.

    The expansion ‖x‖² + ‖y‖² − 2 x·y is a matrix product, but loses eps ‖y‖² to cancellation.
    If that is too much the rows are centred, then widened to float64, and at last subtracted
    pair by pair. The choice rests on `y` alone, so a row's result never depends on its batch.

    Args:
        sharp: The caller takes a square root and does not smooth it, which halves the digits.
    """
    weights, wide = sign * scale.square(), widest(y.device)
    if torch.compiler.is_compiling():  # a graph cannot branch on values, so it takes a safe route
        if not sharp:
            return _Expansion(y, weights, wide, _centre(y, origin))
    else:
        tolerance = _TOLERANCE[y.dtype] ** (2 if sharp else 1)
        plain = _Expansion(y, weights, y.dtype, None)
        if plain.largest() * torch.finfo(y.dtype).eps <= tolerance:
            return plain
        safe = _Expansion(y, weights, wide, centre := _centre(y, origin))
        largest = safe.largest()
        if largest * torch.finfo(y.dtype).eps <= tolerance and y.dtype != wide:
            return _Expansion(y, weights, y.dtype, centre)
        if largest * torch.finfo(wide).eps <= tolerance:
            return safe
    distances = pairwise_distances(y, scale, 2)
    return lambda x, out=None: sign * distances(x).square()


def _centre(y: Tensor, origin: Tensor | None) -> Tensor | None:
    """Sparse rows get none, since centring would fill them in."""
    return None if y.is_sparse else y.detach().mean(0) if origin is None else origin


class _Expansion:
    """The block x ↦ ‖x‖² + ‖y‖² − 2 x·y, weighted, in `dtype` and about `centre`."""

    def __init__(
        self, y: Tensor, weights: Tensor, dtype: torch.dtype, centre: Tensor | None
    ) -> None:
        self._y, self._weights, self._dtype = y, weights.to(dtype), dtype
        self._centre = None if centre is None else centre.to(dtype)
        moved = self._move(y)
        self._norms = squared_norms(moved, self._weights)
        self._cross = InnerProducts(moved, -2 * self._weights)

    def largest(self) -> float:
        """The largest term that cancels in the distance between rows that nearly coincide."""
        return float(self._norms.detach().abs().max())

    def __call__(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        if x.is_sparse and self._centre is not None:  # they cannot be centred, so widen instead
            return _Expansion(self._y, self._weights, widest(x.device), None)(x)
        rows, room = self._move(x), out if self._dtype == x.dtype else None
        norms = torch.add(squared_norms(rows, self._weights)[:, None], self._norms, out=room)
        result = self._cross.added_to(norms, rows)
        return result.to(x.dtype) if out is None or result is out else out.copy_(result)

    def _move(self, rows: Tensor) -> Tensor:
        rows = rows.to(self._dtype)
        return rows if self._centre is None else rows - self._centre


def pairwise_distances(y: Tensor, scale: Tensor, power: int) -> Block:
    """x ↦ ‖(x − y) scale‖ in the 1-norm or 2-norm, by direct differences."""
    y, scale = y.to_dense(), scale.to(y.dtype)
    # Scaling rounds each coordinate. One bandwidth can be applied after the subtraction instead.
    centre = y.detach().mean(0)
    mode = "donot_use_mm_for_euclid_dist"
    if scale.ndim == 0:
        return dense_only(lambda x: torch.cdist(x, y, power, mode) * scale)
    scaled = (y - centre) * scale
    return dense_only(lambda x: torch.cdist((x - centre) * scale, scaled, power, mode))
