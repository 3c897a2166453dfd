"""Inner products and distances between tiles of rows and fixed landmarks, dense or sparse."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._data.convert import sparse
from .._precision import widest
from ._base import Block, dense_only

# The error that cancellation may leave in a scaled squared distance, and so in a kernel value.
_TOLERANCE = {torch.float32: 2.0**-18, torch.float64: 2.0**-40}


def squared_norms(x: Tensor, weights: Tensor | None = None) -> Tensor:
    """Σⱼ wⱼ xⱼ² for each row."""
    if not x.is_sparse and (weights is None or weights.ndim == 0):
        # The norm makes no n × d temporary, but it has no second derivative at zero.
        tracked = x.requires_grad or x.shape[1] < 16
        norms = (x * x) @ x.new_ones(x.shape[1]) if tracked else x.norm(dim=1).square_()
        return norms if weights is None else norms * weights
    if not x.is_sparse and weights is not None:
        return x.square() @ weights
    (rows, columns), terms = x.coalesce().indices(), x.coalesce().values().square()
    terms = terms if weights is None else terms * weights.expand(x.shape[1])[columns]
    return terms.new_zeros(x.shape[0]).index_add(0, rows, terms)


def inner_products(y: Tensor, weights: Tensor | None = None) -> Block:
    """x ↦ x diag(weights) yᵀ."""
    lookup = None
    if y.is_sparse:
        y, lookup, used = _drop_empty_columns(y)
        weights = None if weights is None else weights.expand(len(lookup))[used]
    table = (y if weights is None else y * weights).T

    def block(x: Tensor, out: Tensor | None = None) -> Tensor:
        nonlocal table
        if not x.is_sparse:
            return torch.mm(x if lookup is None else x[:, used], table, out=out)
        x, table = x.coalesce(), table.contiguous()
        rows, columns = x.indices()
        starts = torch.searchsorted(rows.contiguous(), torch.arange(len(x), device=x.device))
        columns = columns if lookup is None else lookup[columns]
        # A weighted sum of table rows is a sparse product, and the fastest one that torch has.
        return embedding_bag(columns, table, starts, mode="sum", per_sample_weights=x.values())

    return block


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
    weights = sign * scale.square()
    wide = widest(y.device)
    if origin is None and not y.is_sparse:
        origin = y.detach().mean(0)
    tolerance = _TOLERANCE[y.dtype] ** (2 if sharp else 1)
    if torch.compiler.is_compiling():  # a graph cannot branch on values, so take a safe route
        routes = [] if sharp else [(wide, origin)]
    else:
        routes = [(y.dtype, None), (y.dtype, origin), (wide, origin)]
    for dtype, centre in routes:
        block, norms = _expansion(y, weights, dtype, centre)
        if torch.compiler.is_compiling() or _cancellation(norms) <= tolerance:
            return block
    distances = pairwise_distances(y, scale, 2)
    return lambda x, out=None: sign * distances(x).square()


def _cancellation(norms: Tensor) -> float:
    return torch.finfo(norms.dtype).eps * float(norms.detach().abs().max())


def _expansion(
    y: Tensor, weights: Tensor, dtype: torch.dtype, centre: Tensor | None
) -> tuple[Block, Tensor]:
    weights = weights.to(dtype)
    move: Callable[[Tensor], Tensor] = lambda rows: rows.to(dtype)  # noqa: E731
    if centre is not None and not y.is_sparse:  # centring would fill in sparse rows
        shift = centre.to(dtype)
        move = lambda rows: rows.to(dtype) - shift  # noqa: E731
    moved = move(y)
    norms, cross = squared_norms(moved, weights), inner_products(moved, -2 * weights)

    def block(x: Tensor, out: Tensor | None = None) -> Tensor:
        if x.is_sparse and centre is not None and not y.is_sparse:
            return _expansion(y, weights, widest(y.device), None)[0](x)
        rows = move(x)
        result = cross(rows, out if dtype == x.dtype else None)
        result = result.add_(norms).add_(squared_norms(rows, weights)[:, None])
        return result.to(x.dtype) if out is None or result is out else out.copy_(result)

    return block, norms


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
