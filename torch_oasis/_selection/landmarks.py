"""`select_landmarks`, and its two steps, which every fit of a model shares."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._data import Needs, Shard, open_shard
from .._runtime.collective import collective
from .._runtime.comm import Comm, Group
from .._runtime.module import describe
from .._runtime.precision import full_precision
from ..kernels import Kernel
from ..kernels._copies import on_device, snapshot
from ..kernels._names import KernelLike, as_kernel
from .engine import Observer, Outcome, select
from .options import Options
from .result import Selection
from .rules import RULES


def select_landmarks(
    data: Any,
    num_landmarks: int,
    kernel: KernelLike = "gaussian",
    *,
    method: str = "oasis",
    targets: Any = None,
    weights: Any = None,
    tol: float | None = None,
    trace_tol: float | None = None,
    time_limit: float | None = None,
    start: int | Sequence[int] | Tensor | None = None,
    seed: int = 0,
    group: Group = None,
    memory_limit: int | None = None,
    progress: bool | None = None,
    device: torch.device | str | None = None,
) -> Selection:
    """Choose the rows that best approximate a kernel matrix, without forming it.

    oASIS takes, one after another, the row i with the largest residual Δᵢ = Kᵢᵢ − cᵢᵀ W⁻¹ cᵢ.

    Args:
        data: `(n, d)` rows: a tensor, array, memory map, sparse matrix, DataFrame, Dataset or
            DataLoader. With `group`, this rank's shard.
        num_landmarks: The most landmarks to choose.
        kernel: A name, a `Kernel`, any callable `(x, y) -> matrix`, or `"precomputed"` if `data`
            is the `(n, n)` matrix itself. It is not modified.
        method: `"oasis"`, `"trace"`, `"supervised"`, `"rpcholesky"`, `"uniform"`, `"leverage"`,
            `"farahat"` or `"kmeans"`.
        targets: For `"supervised"`: `(n,)` integer labels, or `(n,)` or `(n, t)` real values.
        weights: `(n,)` numbers that are not negative, for `"oasis"` only. It then takes the row
            with the largest weight × Δᵢ, and never one of weight 0, unless `start` names it. The
            kernel, the features, the tolerances and the reported errors stay unweighted.
        tol: Stop when the largest residual is at most `tol` × the largest diagonal entry.
        trace_tol: Stop when the trace of the residual is at most `trace_tol` × the trace.
        time_limit: Stop after about this many seconds, with at least one landmark.
        start: A count of random first landmarks (the paper's k₀), or indices to continue from.
        seed: Fixes every random choice. The global generator is not used.
        group: A `torch.distributed` group, all of whose ranks make this call. None never
            communicates, even inside a distributed job.
        memory_limit: Bytes of working memory for this rank. By default, a safe share of what is
            free. It changes the speed, not the landmarks.
        progress: Whether to show a bar. By default long runs do, on a terminal.
        device: Where to compute, if not on the data's own device. Rows move a tile at a time.

    Example:
        >>> x = torch.tensor([[1.0, 0.0], [2.0, 0.0], [0.0, 1.0]])
        >>> selection = select_landmarks(x, 3, "linear")
        >>> selection.indices, selection.stop_reason
        (tensor([1, 2]), 'exhausted')
        >>> select_landmarks(x, 3, "linear", weights=[5, 1, 1]).indices
        tensor([0, 2])
    """
    place = None if device is None else torch.device(device)
    with collective(group, place or (data.device if isinstance(data, Tensor) else None)) as comm:
        options = Options(
            num_landmarks, method, tol, trace_tol, time_limit, start, seed, memory_limit, progress
        )
        kernel = as_kernel(kernel)
        if weights is not None and not RULES[options.method].takes_weights:
            raise ValueError(
                f'method="{options.method}" takes no weights; use method="oasis", or pass none.'
            )
        form = {"targets": targets, "weights": weights, "weights_name": "weights", "device": place}
        shard = open_for_selection(data, comm, kernel, options, **form)
        return choose_landmarks(shard, kernel, options, weights=shard.weights).selection


def open_for_selection(
    data: Any, comm: Comm, kernel: Kernel, options: Options, *, needs: Needs = None, **form: Any
) -> Shard:
    """Check that all ranks have the same settings, and open the data with the rule's targets.

    `needs` and `form` are the arguments of `open_shard`.
    """
    comm.agree(**options.shared(), kernel=describe(kernel))
    if needs is None and RULES[options.method].needs_targets:
        needs = "either"
    return open_shard(data, comm, needs=needs, memory_limit=options.memory_limit, **form)


def choose_landmarks(
    shard: Shard,
    kernel: Kernel,
    options: Options,
    *,
    fit_kernel: bool = True,
    padded: bool = False,
    observer: Observer | None = None,
    weights: Tensor | None = None,
) -> Outcome:
    """Select from open rows. The result has a fitted copy of `kernel`, which itself is unchanged.

    Args:
        fit_kernel: Whether an automatic bandwidth is taken from these rows.
        padded: Whether the features are `num_landmarks` wide, however many are in use.
        weights: Those that rank this shard's rows. A fit's sample weights do not.
    """
    own = snapshot(kernel)
    if own is not kernel:
        on_device(own, shard.rows.device)
    with full_precision(shard.rows.device):
        if fit_kernel:
            own._fit(shard)
        outcome = select(
            shard,
            own,
            options,
            started=shard.opened_at,
            observer=observer,
            padded=padded,
            weights=weights,
        )
    outcome.selection._column_names = shard.column_names
    return outcome
