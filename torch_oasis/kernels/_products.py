"""Inner products and distances between tiles of rows and fixed landmarks, dense or sparse."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._data.convert import sparse
from .._runtime.precision import widest
from .._runtime.tracing import is_exported, is_traced, needs_gradient
from ._base import Block, dense, dense_only
from ._routes import Route

# The backward pass of `cdist` on a GPU holds n × m × d differences. It gets this many at a time.
_DIFFERENCES = 1 << 26
_EXPORTED_PIECES = 32  # of the features, where an export spells the differences out


def squared_norms(x: Tensor, weights: Tensor | None = None) -> Tensor:
    """Σⱼ wⱼ xⱼ² for each row."""
    if not x.is_sparse:
        # The norm makes no n × d temporary, but is slow on short rows and has no second
        # derivative at zero.
        per_feature = weights is not None and weights.ndim
        if per_feature or x.requires_grad or x.shape[1] < 16 or is_traced(x):
            factors = x.new_ones(()) if weights is None else weights
            if is_traced(x):  # a sum is fused with its terms, and needs no guard against TF32
                return (x * x * factors).sum(1)
            return (x * x) @ factors.expand(x.shape[1]).contiguous()
        squares = torch.linalg.vector_norm(x, dim=1).square_()
        return squares if weights is None else squares * weights
    rows, columns = x.coalesce().indices()
    terms = x.coalesce().values().square()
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
        x = x.coalesce()
        self._table = self._table.contiguous()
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


def scaled_reach(y: Tensor, scale: Tensor, origin: Tensor | None = None) -> Tensor:
    """The `Reach` of landmarks: the largest terms that cancel where rows nearly coincide."""
    y, weights = y.detach(), scale.detach().square().to(y.dtype)
    centre = _centre(y, origin)
    plain = squared_norms(y, weights)
    centred = plain if centre is None else squared_norms(y - centre.to(y.dtype), weights)
    return torch.stack([plain, centred]).amax(1)


def squared_distances(
    y: Tensor, scale: Tensor, origin: Tensor | None, route: Route, sign: int = 1
) -> Block:
    """x ↦ sign ‖(x − y) scale‖²."""
    if route == Route.PAIRWISE:
        squares = pairwise_sums(y, scale, 2)
        return lambda x, out=None: sign * squares(x)
    dtype = widest(y.device) if route == Route.WIDE else y.dtype
    centre = None if route == Route.PLAIN else _centre(y, origin)
    return _Expansion(y, sign * scale.square(), dtype, centre)


def _centre(y: Tensor, origin: Tensor | None) -> Tensor | None:
    """Sparse rows get none, since centring would fill them in."""
    if y.is_sparse:
        return None
    return y.detach().mean(0) if origin is None else origin


class _Expansion:
    """The block x ↦ ‖x‖² + ‖y‖² − 2 x·y, weighted, in `dtype` and about `centre`."""

    def __init__(
        self, y: Tensor, weights: Tensor, dtype: torch.dtype, centre: Tensor | None
    ) -> None:
        self._y = y
        self._weights = weights.to(dtype)
        self._dtype = dtype
        self._centre = None if centre is None else centre.to(dtype)
        moved = self._move(y)
        self._norms = squared_norms(moved, self._weights)
        self._cross = InnerProducts(moved, -2 * self._weights)

    def __call__(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        if x.is_sparse and self._centre is not None:  # they cannot be centred, so widen instead
            return _Expansion(self._y, self._weights, widest(x.device), None)(x)
        rows = self._move(x)
        widened = self._dtype != x.dtype
        own = squared_norms(rows, self._weights).unsqueeze(1)
        norms = (
            own + self._norms if out is None or widened else torch.add(own, self._norms, out=out)
        )
        result = self._cross.added_to(norms, rows)
        if out is None:
            return result.to(x.dtype) if widened else result
        return result if result is out else out.copy_(result)

    def _move(self, rows: Tensor) -> Tensor:
        rows = rows if rows.dtype == self._dtype else rows.to(self._dtype)
        return rows if self._centre is None else rows - self._centre


def pairwise_sums(y: Tensor, scale: Tensor, power: int) -> Block:
    """x ↦ Σⱼ |(xⱼ − yⱼ) scaleⱼ|^power by direct differences, for a power of 1 or 2."""
    y, scale = dense(y), scale.to(y.dtype)
    # Scaling rounds each coordinate. One bandwidth can be applied after the subtraction instead.
    if scale.ndim == 0:
        return dense_only(lambda x: _sums(x, y, scale, power))
    centre = y.detach().mean(0)
    one = scale.new_ones(())
    scaled = (y - centre) * scale
    return dense_only(lambda x: _sums((x - centre) * scale, scaled, one, power))


def _sums(x: Tensor, y: Tensor, scale: Tensor, power: int) -> Tensor:
    if is_exported(x):  # ONNX has no `cdist`
        width = max(int(y.shape[1]) // _EXPORTED_PIECES, 8)
        pieces = zip(x.split(width, 1), y.split(width, 1), strict=True)
        terms = (((left.unsqueeze(1) - right) * scale).abs() ** power for left, right in pieces)
        return reduce(torch.add, (each.sum(2) for each in terms))
    mode = "donot_use_mm_for_euclid_dist"
    if x.is_cpu or not needs_gradient(x, y):
        distances = torch.cdist(x, y, power, mode) * scale
    else:
        tiles = x.split(max(_DIFFERENCES // y.numel(), 1))
        distances = torch.cat([torch.cdist(tile, y, power, mode) for tile in tiles]) * scale
    return distances if power == 1 else distances.square()
