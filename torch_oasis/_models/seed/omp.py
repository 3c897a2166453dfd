"""Orthogonal matching pursuit on the Gram matrix (Rubinstein, Zibulevsky and Elad, 2008)."""

import threading
import warnings
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data import Rows, as_matrix, as_rows, as_tensor, require_finite
from ..._data.gate import bad_value
from ..._runtime import checks, memory
from ..._runtime.devices import move, supported
from ..._runtime.linalg import inverse_lengths
from ..._runtime.precision import HOST, full_precision, widest, working
from ..._runtime.tracing import is_traced
from ...kernels._products import InnerProducts, squared_norms

_TILE_ENTRIES = 1 << 21
# The Gram matrix holds squares, so in float32 a relative residual below this is mostly round-off.
_FINEST_SINGLE = 1e-2
_FILTERS = threading.Lock()


class Codes(NamedTuple):
    """Sparse codes with a fixed number of slots for each row. Unused slots hold zero."""

    atoms: Tensor  # (n, sparsity) indices
    values: Tensor  # (n, sparsity)
    errors: Tensor  # (n,) relative residual norms

    @staticmethod
    def join(parts: Iterable["Codes"]) -> "Codes":
        """The codes of successive tiles."""
        atoms, values, errors = zip(*parts, strict=True)
        return Codes(torch.cat(atoms), torch.cat(values), torch.cat(errors))

    def dense(self, width: int) -> Tensor:
        """The `(n, width)` matrix."""
        if is_traced(self.values):
            zeros = self.values.new_zeros(self.values.shape[0], width)
            return zeros.scatter_add(1, self.atoms, self.values)
        result = memory.zeros(len(self.values), width, self.values.dtype, self.values.device)
        return result.scatter_add_(1, self.atoms, self.values)

    def sparse(self, width: int) -> Tensor:
        """The same, as a COO tensor."""
        rows, slots = self.values.nonzero().T
        indices, values = torch.stack([rows, self.atoms[rows, slots]]), self.values[rows, slots]
        shape = (len(self.values), width)
        return torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, check_invariants=False
        ).coalesce()

    def combine(self, table: Tensor) -> Tensor:
        """`dense() @ table`, without the dense matrix."""
        return _weighted_rows(table, self.atoms, self.values.to(table.dtype))


def omp(
    dictionary: Any,
    signals: Any,
    sparsity: int | None = None,
    tol: float | None = None,
    *,
    sparse: bool = False,
) -> Tensor:
    """Codes with few nonzeros, for which `codes @ dictionary` is close to `signals`.

    Each step adds the atom most correlated with the residual, then refits by least squares.
    Gradients pass through the coefficients, at fixed support.

    Args:
        dictionary: `(m, d)` atoms, of any length.
        signals: `(n, d)` rows to code.
        sparsity: The most atoms for a row. By default a tenth of d, as in scikit-learn, or no
            limit if `tol` is given.
        tol: A row stops once its residual norm is at most `tol` × its own norm.
        sparse: Whether the `(n, m)` result has the COO layout, which suits large n.

    Example:
        >>> omp(2 * torch.eye(3), torch.tensor([[4.0, 0.1, -2.0]]), sparsity=2)
        tensor([[ 2.,  0., -1.]])
    """
    atoms, signals = as_tensor(as_matrix(dictionary)).to_dense(), as_tensor(as_matrix(signals))
    checks.width(signals.shape[1], atoms.shape[1])
    if not atoms.numel():
        raise ValueError("The dictionary is empty; pass at least one atom.")
    if sparsity is None:
        sparsity = max(atoms.shape[1] // 10, 1) if tol is None else len(atoms)
    given = dtype = supported(working(atoms.dtype, signals.dtype), signals.device)
    if tol is not None and 0 < checks.number("tol", tol, zero=True) < _FINEST_SINGLE:
        dtype = widest(signals.device)
    atoms = move(atoms, signals.device, dtype)
    require_finite(atoms, "The dictionary")
    with full_precision(atoms.device):
        sparsity = min(checks.count("sparsity", sparsity), atoms.shape[1])
        pursuit, products = Pursuit(atoms @ atoms.T, sparsity, tol), InnerProducts(atoms)
        parts = []
        for x in pursuit.tiles(signals):
            x = x.to(dtype)
            energies = squared_norms(x)
            if not energies.isfinite().all():
                raise bad_value(as_rows(signals), "signals")
            parts.append(pursuit(products(x), energies))
    codes = Codes.join(parts)
    codes = codes._replace(values=codes.values.to(given))
    return codes.sparse(len(atoms)) if sparse else codes.dense(len(atoms))


class Pursuit:
    """Codes rows from their products with the atoms, so it works in any kernel's feature space."""

    def __init__(self, gram: Tensor, sparsity: int, tol: float | None) -> None:
        self.scales = inverse_lengths(gram.diagonal())
        self._gram = gram * self.scales * self.scales[:, None]
        size = int(gram.shape[0])
        self._sparsity = min(sparsity, size)
        self._noise = 16 * torch.finfo(gram.dtype).eps
        self._enough = -1.0 if tol is None else checks.number("tol", tol, zero=True) ** 2
        height = max(min(_TILE_ENTRIES // (size + self._sparsity**2), 2048), 16)
        self.height = height if gram.is_cpu else 16 * height  # a GPU has no cache to stay in

    def tiles(self, x: Tensor | Rows) -> Iterable[Tensor]:
        """The rows in pieces that stay in cache. There is always at least one."""
        if isinstance(x, Tensor) and not x.is_sparse:
            return [x] if is_traced(x) else x.split(self.height)
        rows = as_rows(x)
        if not rows.count:
            return [self._gram.new_zeros(0, rows.width)]
        return (tile for _, tile in rows.tiles(self.height))

    def __call__(self, products: Tensor, energies: Tensor, banned: Tensor | None = None) -> Codes:
        """Code a tile from its `(n, m)` products and `(n,)` squared norms.

        Args:
            banned: An `(n, m)` mask of atoms that a row must not use.
        """
        products = products * self.scales
        with full_precision(products.device):
            with torch.no_grad():
                atoms, values, left, inverse = self._pursue(products, energies, banned)
            if products.requires_grad or self._gram.requires_grad or is_traced(products):
                values = self._refit(products, atoms, values, inverse)
                left = energies - (values * products.gather(1, atoms)).sum(1)
        errors = left * inverse_lengths(left) * inverse_lengths(energies)
        return Codes(atoms, values * self.scales[atoms], errors)

    def _pursue(
        self, products: Tensor, energies: Tensor, banned: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        n, most, gram = products.shape[0], self._sparsity, self._gram.detach()
        products, energies, traced = products.detach(), energies.detach(), is_traced(products)
        atoms, values = products.new_zeros(n, most, dtype=torch.int64), products.new_zeros(n, most)
        # Each row's inverse Cholesky factor of its support, so that a step needs no solve.
        inverse = products.new_zeros(n, most, most)
        left, correlations, sizes = energies.clone(), products.clone(), torch.empty_like(products)
        # The margin keeps round-off in `left` from stopping a row early. An exact fit shows more
        # sharply in the correlations, which are not squared.
        enough = (self._enough - self._noise) * energies
        active, useful = left > enough, 4 * self._noise * energies.sqrt()
        for k in range(most):
            sizes = correlations.abs() if traced else torch.abs(correlations, out=sizes)
            sizes = sizes if banned is None else sizes.masked_fill_(banned, 0)
            # No atom comes twice, even in a row that has ended, as the CSR layout demands.
            best = _argmax(sizes if traced else sizes.scatter_(1, atoms[:, :k], -1))
            overlap = (inverse[:, :k, :k] * gram[best, atoms[:, :k]][:, None]).sum(2)
            fresh = 1 - overlap.square().sum(1)
            # A row ends when its best atom is dependent on its support, or of no use.
            helps = sizes.gather(1, best)[:, 0] > useful
            active = active & helps & (fresh > (k + 1) * self._noise)
            scale = torch.where(active, fresh.rsqrt(), 0)
            inverse[:, k, :k] = (overlap[:, :, None] * inverse[:, :k, :k]).sum(1) * -scale[:, None]
            inverse[:, k, k], atoms[:, k] = scale, best[:, 0]
            step = correlations.gather(1, best)[:, 0] * scale
            change = inverse[:, k, : k + 1] * step[:, None]
            values[:, : k + 1] += change
            left = left - step.square()
            active = active & (left > enough)
            if k + 1 == most or not (traced or active.any()):
                break
            if traced or gram.device.type not in ("cpu", "cuda"):
                correlations -= _weighted_rows(gram, atoms[:, : k + 1], change)
            else:
                codes = _compressed(atoms[:, : k + 1], change, len(gram))
                correlations.addmm_(codes, gram, alpha=-1)
        return atoms, values, left, inverse

    def _refit(self, products: Tensor, atoms: Tensor, values: Tensor, inverse: Tensor) -> Tensor:
        """The same coefficients, in a form that autograd can follow without a solve.

        Each step of iterative refinement makes one more order of derivative exact.
        """
        inner, wanted = self._gram[atoms[:, :, None], atoms[:, None]], products.gather(1, atoms)
        for _ in range(2):
            misfit = wanted - (inner * values[:, None]).sum(2)
            values = values + ((inverse * misfit[:, None]).sum(2, keepdim=True) * inverse).sum(1)
        return values


def _weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Σₖ weights[i, k] · table[rows[i, k]]: a sparse product, in which a row may repeat."""
    if is_traced(weights):  # `vmap` and the exporters lack the fused form
        return (table[rows] * weights[:, :, None]).sum(1)
    return torch.nn.functional.embedding_bag(rows, table, mode="sum", per_sample_weights=weights)


def _compressed(atoms: Tensor, values: Tensor, width: int) -> Tensor:
    """Codes as a CSR matrix, whose product is threaded, and fused with the subtraction."""
    starts = torch.arange(len(atoms) + 1, device=atoms.device) * atoms.shape[1]
    columns, order = atoms.sort(1)
    parts = (starts, columns.ravel(), values.gather(1, order).ravel(), (len(atoms), width))
    _spend_beta_warning()
    checked = torch.sparse.check_sparse_tensor_invariants.is_enabled()
    return torch.sparse_csr_tensor(*parts, device=atoms.device, check_invariants=checked)


@cache
def _spend_beta_warning() -> None:
    """torch calls the layout a beta, once. Filtering at each use would not be thread-safe."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        torch.zeros(1, 1, device=HOST).to_sparse_csr()


def _argmax(matrix: Tensor) -> Tensor:
    """Each row's first largest column. NumPy's search is vectorised, and three times as fast."""
    if matrix.is_cpu and not is_traced(matrix):
        return torch.from_numpy(matrix.numpy().argmax(1, keepdims=True))
    return matrix.argmax(1, keepdim=True)
