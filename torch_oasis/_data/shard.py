"""One rank's rows, checked, and placed among those of the other ranks."""

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._runtime import checks, memory
from .._runtime.comm import Comm
from .._runtime.precision import widest, working
from .columns import Names
from .inputs import Arrangement, open_source
from .moments import moments
from .rows import Rows, in_memory
from .targets import Needs, join_groups, join_targets, join_weights


@dataclass(frozen=True)
class Shard:
    """This rank's rows, with what all ranks know about the joined data."""

    rows: Rows
    comm: Comm
    offset: int  # the global index of the first row
    total: int  # the rows on all ranks
    mean: Tensor  # (d,), over all ranks
    variance: Tensor  # (d,), over all ranks
    memory_limit: int
    held_bytes: int  # the part of the limit that reading the rows has taken
    opened_at: float  # by `time.perf_counter`; time limits count from here
    targets: Tensor | None = None  # int64 labels, or values in the device's widest dtype
    target_dtype: torch.dtype = torch.float32  # the narrowest that keeps the values' precision
    weights: Tensor | None = None  # (n,), in the device's widest dtype
    groups: Tensor | None = None  # (n,) int64 labels of rows that validation keeps together
    column_names: Names = None
    arrangement: Arrangement = Arrangement()  # noqa: RUF009

    def take(self, indices: Tensor) -> Tensor:
        """The rows at ascending global indices, on every rank."""
        return self.comm.gather(self.rows.take(self.own(indices)))

    def sample(self, count: int, random: np.random.Generator) -> Tensor:
        """At most `count` rows, drawn uniformly by a generator that all ranks share."""
        drawn = random.choice(self.total, min(count, self.total), replace=False)
        return self.take(torch.from_numpy(np.sort(drawn)))

    def look_up(self, indices: Tensor, read: Callable[[Tensor], Tensor]) -> Tensor:
        """What `read` gives for local positions, at global indices in any order, on every rank."""
        ascending, order = indices.sort()
        found = self.comm.gather(read(self.own(ascending)))
        return found.index_select(0, order.argsort().to(found.device))

    def own(self, indices: Tensor) -> Tensor:
        """The local positions of those global indices that this rank holds."""
        positions = indices.to(self.rows.device) - self.offset
        return positions[(positions >= 0) & (positions < self.rows.count)]

    def with_rows(self, rows: Rows) -> Self:
        """The same shard with each row in another form."""
        return replace(self, rows=rows)

    @property
    def origin(self) -> Tensor:
        """A point near the mean, rounded so that it does not vary with the sharding."""
        step = self.variance.sqrt().log2().floor().exp2() / 16
        return torch.where(step > 0, (self.mean / step).round() * step, self.mean)


def open_shard(
    data: Any,
    comm: Comm,
    *,
    targets: Any = None,
    needs: Needs = None,
    weights: Any = None,
    weights_name: str = "sample_weight",
    groups: Any = None,
    names: Names = None,
    width: int | None = None,
    dtype: torch.dtype = torch.float32,
    widen: bool = True,
    device: torch.device | None = None,
    memory_limit: int | None = None,
) -> Shard:
    """Read and check this rank's data, and agree with the others on its form.

    Args:
        needs: The targets that are needed, if any. A loader's `(x, y)` batches can supply them.
        weights: A weight for each row, in any form that targets may take.
        weights_name: What errors call them.
        groups: A label for each row, as a number or text.
        names: The columns of an earlier fit, which those of a table are matched to.
        width: The width that the rows must have, if it is known.
        dtype: The precision to work in.
        widen: Whether float64 data raises it.
    """
    opened_at = time.perf_counter()
    labelled = bool(needs) and targets is None
    source = open_source(data, width, names, device, memory_limit, labelled=labelled)
    rows = source.rows
    if width is not None and rows.count:
        checks.width(rows.width, width)
    host = socket.gethostname()
    own = [rows.count, rows.width, rows.is_sparse, rows.dtype.itemsize, source.names]
    everyone = comm.gather_json([*own, weights is not None, groups is not None, host])
    counts, widths, layouts, sizes, headers, weighted, grouped, hosts = zip(*everyone, strict=True)
    filled = [rank for rank, count in enumerate(counts) if count]
    if not filled or not any(widths[rank] for rank in filled):
        raise ValueError(
            f"The data is empty ({sum(counts)} rows of {max(widths)} features); "
            "pass at least one row and one feature."
        )
    width = comm.common("width", {rank: widths[rank] for rank in filled})
    is_sparse = comm.common("sparse rows", {rank: layouts[rank] for rank in filled})
    if named := {rank: tuple(headers[rank]) for rank in filled if headers[rank]}:
        names = comm.common("columns", named)
    device = device or rows.device
    held_bytes = rows.held_bytes if rows.device.type == device.type else 0
    if not rows.count:
        nothing = torch.zeros(0, width, device=device)
        rows = in_memory(nothing.to_sparse() if is_sparse else nothing)
    double = widen and any(sizes[rank] == 8 for rank in filled)
    rows.dtype = working(dtype, widest(device) if double else dtype)
    rows.device = device
    if memory_limit is None:
        memory_limit = memory.default_limit(device, hosts.count(host))
    mean, variance = moments(rows, comm)
    offset = sum(counts[: comm.rank])
    total = sum(counts)
    shard = Shard(rows, comm, offset, total, mean, variance, memory_limit, held_bytes, opened_at)
    if needs:
        targets, target_dtype = join_targets(targets, needs, source, device, comm)
        shard = replace(shard, targets=targets, target_dtype=target_dtype)
    if comm.common(f"{weights_name} given", {rank: weighted[rank] for rank in filled}):
        shard = replace(shard, weights=join_weights(weights, weights_name, source, device, comm))
    if comm.common("groups given", {rank: grouped[rank] for rank in filled}):
        shard = replace(shard, groups=join_groups(groups, source, device))
    return replace(shard, column_names=names, arrangement=source.arrangement)
