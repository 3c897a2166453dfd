"""The loop behind every rule, for one process or many: extend, commit, see whether to stop."""

import math
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

from torch import Tensor

from .._data import Shard
from .._runtime.progress import progress_bar
from ..kernels import Kernel
from .diagnosis import diagnose
from .options import Options
from .plan import plan
from .result import Selection, StopReason
from .rules import RULES
from .rules.given import Given
from .rules.uniform import Uniform
from .state import SelectionState

Observer = Callable[[Tensor], None]  # is shown the indices so far, after each block

_FIRST_TIMED_BLOCK = 1  # landmark, from which the pace is estimated


class Outcome(NamedTuple):
    """A selection, with this rank's features if they were kept."""

    selection: Selection
    features: Tensor | None


def select(
    shard: Shard,
    kernel: Kernel,
    options: Options,
    *,
    started: float,
    observer: Observer | None = None,
    padded: bool = False,
    weights: Tensor | None = None,
) -> Outcome:
    """Choose landmarks for a fitted kernel. With `padded`, features are `num_landmarks` wide."""
    rule_type = RULES[options.method]
    capacity = min(options.num_landmarks, shard.total)
    columns = options.num_landmarks if padded else capacity
    cheaper_kernel, cheaper = (
        kernel._for_selection(shard) if rule_type.picks_rows else (kernel, shard)
    )
    working = rule_type.working_bytes(cheaper, capacity)
    may_widen = rule_type.greedy and not padded
    state = SelectionState(
        cheaper,
        cheaper_kernel,
        capacity=capacity,
        plan=plan(cheaper, capacity, columns, working, options.tuning.height, may_widen),
        tuning=options.tuning,
        seed=options.seed,
        tol=options.tol or 0.0,
        weights=weights,
    )
    rank, reason = _grow(state, options, lambda: time.perf_counter() - started, observer)
    diagnose(state, rank, exhausted=reason == "exhausted", strict=options.strict)

    basis = state.basis
    indices = basis.indices[:rank].clone() if rule_type.picks_rows else None
    if cheaper is shard or indices is None:
        points = basis.points().narrow_copy(0, 0, rank)
    else:
        points = shard.look_up(indices, shard.rows.take)
    kernel._after_selection(indices)
    cholesky = basis.cholesky[:rank, :rank].contiguous()
    peaks, traces = (
        cholesky.new_tensor(each[1 : rank + 1] / (each[0] or 1))
        for each in (state.history.peaks, state.history.traces)
    )
    features = state.residuals.factor
    if features is None or features.shape[1] < columns:
        features = None
    elif rank < basis.size:
        features[:, rank : basis.size] = 0
    return Outcome(Selection(indices, points, cholesky, kernel, reason, peaks, traces), features)


def _grow(
    state: SelectionState, options: Options, clock: Callable[[], float], observer: Observer | None
) -> tuple[int, StopReason]:
    """Add blocks of landmarks, and apply each to all rows, until there is a reason to stop."""
    basis = state.basis
    history = state.history
    rule = RULES[options.method](state)
    if options.start and state.scale:
        _start(state, options.start, clock)
    pace = math.inf if options.time_limit is None else _FIRST_TIMED_BLOCK
    wants_bar = False if state.comm.rank else options.progress
    with progress_bar(wants_bar, basis.capacity, "Landmarks") as show:
        while (stop := _stop(state, options)) is None:
            size = basis.size
            floor = state.floor
            seconds = history.seconds
            rule.extend(int(min(state.room(), pace)))
            if basis.size == size:
                if state.floor == floor:
                    return size, "exhausted"
                continue  # the pool showed more round-off than expected, so the rule draws again
            stats = rule.commit()
            history.append(basis, stats, clock())
            if options.time_limit is not None:
                # The next block is sized to end near the limit, at the rate of this one.
                blocks_left = (options.time_limit - history.seconds) / (history.seconds - seconds)
                pace = max((basis.size - size) * min(blocks_left, 4), 1)
            show(basis.size)
            if observer is not None:
                observer(basis.chosen())
    return stop


def _start(state: SelectionState, start: int | list[int], clock: Callable[[], float]) -> None:
    """Add the paper's k₀ random first landmarks, or those that the user names."""
    rule = Uniform(state) if isinstance(start, int) else Given(state, start)
    count = min(start if isinstance(start, int) else len(start), state.basis.capacity)
    state.room(at_least=count)
    rule.extend(count)
    if state.basis.size:
        stats = rule.commit()
        state.history.append(state.basis, stats, clock())


def _stop(state: SelectionState, options: Options) -> tuple[int, StopReason] | None:
    """The rank to stop at, and why. A round may have gone past a tolerance."""
    history = state.history
    size = state.basis.size
    met: list[tuple[int, Literal["tol", "trace_tol"]]] = []
    if options.tol and state.scale and (below := history.peaks <= state.tolerance).any():
        met.append((int(below.argmax()), "tol"))
    enough = (options.trace_tol or 0) * history.traces[0]
    if enough and (below := history.traces <= enough).any():
        met.append((int(below.argmax()), "trace_tol"))
    if met:
        return min(met)
    if size == options.num_landmarks:
        return size, "num_landmarks"
    if size == state.basis.capacity or history.peaks[-1] <= state.floor:
        return size, "exhausted"
    if size and options.time_limit is not None and history.seconds >= options.time_limit:
        return size, "time_limit"
    return None
