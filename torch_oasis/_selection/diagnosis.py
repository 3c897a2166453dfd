"""Signs, in a finished selection, that the kernel does not suit the data."""

import math

from .._runtime import checks
from .run import Run

_NEGLIGIBLE = 1e-4


class IndefiniteKernelWarning(UserWarning):
    """The kernel matrix is not positive semidefinite."""


def check_definite(run: Run, *, strict: bool) -> None:
    """Warn, or with `strict` raise, if a residual is more negative than round-off explains."""
    if (lowest := run.history.lowest) >= -4 * math.sqrt(run.floor * run.scale):
        return
    message = (
        f"The kernel matrix is not positive semidefinite: a residual fell to {lowest:.3g}, where "
        f"the largest diagonal entry is {run.scale:.3g}. The approximation may be poor; use a "
        "valid kernel, or float64 if this one is valid."
    )
    if strict:
        raise IndefiniteKernelWarning(message)
    checks.warn(message, IndefiniteKernelWarning)


def check_reach(run: Run, rank: int) -> None:
    """Warn if the landmarks explain only themselves."""
    traces = run.history.traces
    others = traces[0] - float(run.basis.cholesky[:rank].square().sum())
    untouched = others > run.scale and traces[rank] > (1 - _NEGLIGIBLE) * others
    if untouched and 1 < rank < run.shard.total:
        checks.warn(
            f"The {rank} landmarks explain next to nothing of the other rows: the kernel is too "
            "narrow for this data. Use a larger bandwidth (a smaller gamma), or the automatic one."
        )
