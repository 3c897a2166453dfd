"""Signs, in a finished selection, that the kernel does not suit the data."""

import math

import torch

from .._runtime import checks
from ..kernels._expansion import Columns
from .state import SelectionState

_NEGLIGIBLE = 1e-4
# Of the largest diagonal entry. Rounding the rows themselves to float32 leaves far less.
_REAL_DIRECTION = 1e-10


class IndefiniteKernelWarning(UserWarning):
    """The kernel matrix is not positive semidefinite."""


class RoundOffWarning(UserWarning):
    """The dtype is too coarse for some directions of the data."""


def diagnose(state: SelectionState, rank: int, *, exhausted: bool, strict: bool) -> None:
    """Warn of what is amiss. With `strict`, the warnings above are raised instead."""
    _check_definite(state, strict)
    _check_reach(state, rank)
    if not state.scale:
        checks.warn(
            "Every diagonal entry of the kernel matrix is zero, so there are no landmarks and all "
            "features are zero. An adjacency or distance matrix is not a kernel; pass similarities "
            "in which each row is most like itself, such as adjacency + diag(degrees)."
        )
    elif exhausted and state.shard.rows.dtype == torch.float32:
        _check_round_off(state, strict)


def _report(problem: Warning, strict: bool) -> None:
    if strict:
        raise problem
    checks.warn(str(problem), type(problem))


def _check_round_off(state: SelectionState, strict: bool) -> None:
    """In an inner product, one large column can drown the others. float64 shows if it did."""
    kernel = state.basis.kernel
    formula = state.basis.formula
    landmarks = state.basis.points()
    if formula is None or formula.profile not in ("power", "cosine") or not len(landmarks):
        return
    sample = state.shard.sample(64, state.random()).cpu().double()
    columns = Columns(kernel, landmarks := landmarks.cpu().double())
    cholesky, failed = torch.linalg.cholesky_ex(columns(landmarks))
    features = torch.linalg.solve_triangular(cholesky, columns(sample).T, upper=False)
    left = kernel.diag(sample) - features.square().sum(0)
    if not failed and left.median() > _REAL_DIRECTION * state.scale:
        message = (
            f"float32 round-off hides some directions of the data, so only {len(landmarks)} "
            "landmarks were found. Standardise the columns, or use float64."
        )
        _report(RoundOffWarning(message), strict)


def _check_definite(state: SelectionState, strict: bool) -> None:
    """No residual may be more negative than round-off explains."""
    if (lowest := state.history.lowest) >= -4 * math.sqrt(state.floor * state.scale):
        return
    message = (
        f"The kernel matrix is not positive semidefinite: a residual fell to {lowest:.3g}, where "
        f"the largest diagonal entry is {state.scale:.3g}. The approximation may be poor; use a "
        "valid kernel, or float64 if this one is valid."
    )
    _report(IndefiniteKernelWarning(message), strict)


def _check_reach(state: SelectionState, rank: int) -> None:
    """The landmarks must explain more than themselves."""
    traces = state.history.traces
    others = traces[0] - float(state.basis.cholesky[:rank].square().sum())
    untouched = others > state.scale and traces[rank] > (1 - _NEGLIGIBLE) * others
    if untouched and 1 < rank < state.shard.total:
        checks.warn(
            f"The {rank} landmarks explain next to nothing of the other rows: the kernel is too "
            "narrow for this data. Use a larger bandwidth (a smaller gamma), or the automatic one."
        )
