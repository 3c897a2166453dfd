"""Sparse codes in any dictionary."""

from typing import Any

from torch import Tensor

from ..._data import as_matrix, as_rows, as_tensor, require_finite
from ..._data.inputs import bad_value
from ..._runtime import checks
from ..._runtime.devices import move, supported
from ..._runtime.precision import widest, working
from ...kernels import Linear
from .coder import Coder

# The Gram matrix holds squares, so in float32 a relative residual below this is mostly round-off.
_FINEST_SINGLE = 1e-2


def omp(
    dictionary: Any,
    signals: Any,
    sparsity: int | None = None,
    tol: float | None = None,
    *,
    sparse: bool = False,
) -> Tensor:
    """Codes with few nonzeros, for which `codes @ dictionary` is close to `signals`.

    This is orthogonal matching pursuit. For a signal x with the residual r = x − code · dictionary,
    each step adds the atom a with the largest |a · r| / ‖a‖, and then refits the code by least
    squares on the atoms so far. Gradients pass through the coefficients, with those atoms fixed.

    Args:
        dictionary: `(m, d)` atoms, of any length.
        signals: `(n, d)` rows to code.
        sparsity: The most atoms for a row. By default a tenth of d, as in scikit-learn, or no
            limit if `tol` is given.
        tol: A row stops once ‖r‖ ≤ `tol` × ‖x‖.
        sparse: Whether the result has the COO layout, which suits large n.

    Returns:
        The `(n, m)` codes, on the device of `signals`.

    Example:
        >>> omp(2 * torch.eye(3), torch.tensor([[4.0, 0.1, -2.0]]), sparsity=2)
        tensor([[ 2.,  0., -1.]])
    """
    atoms = as_tensor(as_matrix(dictionary)).to_dense()
    signals = as_tensor(as_matrix(signals))
    count, width = atoms.shape
    checks.width(signals.shape[1], width)
    if not atoms.numel():
        raise ValueError("The dictionary is empty; pass at least one atom.")
    if sparsity is None:
        sparsity = max(width // 10, 1) if tol is None else count
    sparsity = min(checks.count("sparsity", sparsity), width)
    tol = None if tol is None else checks.number("tol", tol, zero=True)

    dtype = supported(working(atoms.dtype, signals.dtype), signals.device)
    is_fine = tol is not None and 0 < tol < _FINEST_SINGLE
    atoms = move(atoms, signals.device, widest(signals.device) if is_fine else dtype)
    require_finite(atoms, "The dictionary")
    codes = Coder(Linear(), atoms, sparsity, tol).encode(signals, dtype)
    if not codes.values.isfinite().all():
        raise bad_value(as_rows(signals), "signals")
    return codes.sparse(count) if sparse else codes.dense(count)
