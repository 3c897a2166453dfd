"""Greedy k-centre (Gonzalez, 1985): always the row that is farthest from those taken so far.

A row's distance to its nearest centre only falls, as its residual does under oASIS, so the same
argument holds. Take the farthest rows as a pool, and note the farthest that was left out: greedy
picks in the pool are the global ones for as long as they beat that row. A row outside the pool is
measured again only when its stale distance would put it among the farthest.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._data import Shard, in_memory, open_shard
from ..._data.rows import StoredRows
from ..._native import take_farthest
from ..._runtime import checks, memory
from ..._runtime.collective import collective
from ..._runtime.comm import Group
from ..._runtime.precision import HOST, full_precision
from ..._runtime.progress import progress_bar
from ..ranking import Priority, top
from .distances import TAKEN, Distances, Positions, squared_distances

POOL = 1024  # rows that compete in a round
_BYTES_PER_ROW = 64  # its distance, its count of centres seen, and what ranking them takes


def farthest_points(
    data: Any, count: int, *, start: int = 0, group: Group = None, progress: bool | None = None
) -> Tensor:
    """Choose rows that cover the data, each as far as can be from those before it.

    This is greedy k-centre, also known as farthest-point sampling. With C for the rows taken so
    far, it takes the row i with the largest min over c in C of ‖xᵢ − x_c‖, and the lowest such i.
    Distances are compared in float64, whatever the dtype of the data.

    Args:
        data: `(n, d)` rows, in any form that `select_landmarks` takes. With `group`, this rank's
            shard.
        count: How many rows to choose, at most n.
        start: The index of the first row.
        group: A `torch.distributed` group, all of whose ranks make this call. Indices then count
            through the shards in the order of the ranks, and every rank gets them all.
        progress: Whether to show a bar. By default long runs do, on a terminal.

    Returns:
        `(count,)` distinct indices in the order taken, on the data's device.

    Example:
        >>> farthest_points(torch.tensor([[0.0], [1.0], [4.0], [10.0]]), 3)
        tensor([0, 3, 2])
    """
    with collective(group, data.device if isinstance(data, Tensor) else None) as comm:
        count = checks.count("count", count)
        start = checks.count("start", _plain(start), 0)
        comm.agree(count=count, start=start)
        shard = open_shard(data, comm)
        if count > shard.total:
            raise ValueError(
                f"count is {count:,}, but the data has only {shard.total:,} rows; ask for at most "
                "that many."
            )
        if start >= shard.total:
            raise ValueError(
                f"start is {start:,}, but the data has only {shard.total:,} rows; pass the index "
                "of one of them."
            )
        with full_precision(shard.rows.device):
            return _search(shard, count, start, False if comm.rank else progress)


def _plain(index: Any) -> Any:
    """An index such as `argmax` returns, as a Python number."""
    return index.item() if isinstance(index, Tensor) and not index.ndim else index


def _search(shard: Shard, count: int, start: int, progress: bool | None) -> Tensor:
    picks = [torch.tensor([start], device=HOST)]
    centres = shard.take(picks[0])
    distances = Distances(shard, _capacity(shard, count))
    proposer = _Proposer(shard, distances)
    done = 1
    with progress_bar(progress, count, "Farthest points") as show:
        show(done)
        while done < count:
            own = picks[-1].numpy() - shard.offset
            distances.add(centres, own[(own >= 0) & (own < shard.rows.count)])
            indices, centres = _round(shard, distances, *proposer.propose(), count - done)
            picks.append(indices)
            done += len(indices)
            show(done)
    return torch.cat(picks).to(shard.rows.device)


def _capacity(shard: Shard, count: int) -> int:
    """How many centres to keep. Rows can put off measuring only those."""
    rows = shard.rows
    least = min(count, POOL + 2 * shard.comm.size)  # the picks of one round
    per_centre = 2 * rows.entries_per_row * rows.dtype.itemsize
    fixed = _BYTES_PER_ROW * rows.count + shard.held_bytes
    what = f"Choosing the farthest of {rows.count:,} rows"
    memory.require(fixed + least * per_centre, shard.memory_limit, what, "add memory or ranks")
    return max(min(count, (shard.memory_limit - fixed) // (4 * per_centre)), least)


class _Proposer:
    """Finds one rank's farthest rows, and measures as few others as it can."""

    def __init__(self, shard: Shard, distances: Distances) -> None:
        self._distances = distances
        self._indices = np.arange(shard.offset, shard.offset + shard.rows.count)
        self._share = math.ceil(POOL / shard.comm.size)
        # To reach any row of a stream is to read them all.
        self._fewest = 2 * self._share if isinstance(shard.rows, StoredRows) else shard.rows.count
        self._reach = shard.rows.count  # how many of the farthest rows to measure again

    def propose(self) -> tuple[Positions, Priority]:
        """The positions of the farthest rows, and a priority that no other row exceeds.

        The rows come in ascending order, and their distances are up to date.
        """
        squares = self._distances.squares
        while True:
            stale, cut = _farthest(squares, self._indices, self._reach)
            self._distances.update(stale, floor=cut.key)
            ahead = stale[squares[stale] >= cut.key]
            ahead = ahead[_beat(squares[ahead], self._indices[ahead], cut)]
            if 2 * len(ahead) >= self._share or len(stale) == len(squares):
                break
            self._reach *= 2
        if len(ahead) > self._share:
            self._reach = max(min(self._reach, len(squares)) // 2, self._fewest)
        best, left_out = _farthest(squares[ahead], self._indices[ahead], self._share)
        return ahead[best], max(cut, left_out)


def _farthest(
    squares: NDArray[np.float64], indices: Positions, count: int
) -> tuple[Positions, Priority]:
    """The positions of the farthest rows, and the cut. Distances are their own keys."""
    positions, cut = top(torch.from_numpy(squares), torch.from_numpy(indices), count)
    return positions.numpy(), cut.read()


def _beat(squares: NDArray[Any], indices: NDArray[Any], rival: Priority) -> NDArray[Any]:
    """Which rows are farther than `rival`, or as far and earlier. No centre is."""
    tied = (squares == rival.key) & (indices < -rival.minus_index)
    return ((squares > rival.key) | tied) & (squares != TAKEN)


def _round(
    shard: Shard, distances: Distances, positions: Positions, left_out: Priority, limit: int
) -> tuple[Tensor, Tensor]:
    """Join the ranks' proposals, and pick among them. Returns the picks' indices and rows."""
    comm = shard.comm
    pool = comm.gather(shard.rows.take(torch.from_numpy(positions)))
    own = np.stack([positions + shard.offset, distances.squares[positions]], 1)
    joined, notes = comm.gather_with_note(torch.from_numpy(own), left_out)
    indices, squares = joined.numpy().T.copy()
    rival = max(Priority(*note) for note in notes)
    limit = min(limit, len(pool))
    choice = partial(_pick, pool, indices, squares, distances.scale, rival, limit)
    order = comm.decide(lambda: torch.from_numpy(choice()), limit).long()
    return torch.from_numpy(indices)[order].long(), in_memory(pool).take(order)


def _pick(
    pool: Tensor,
    indices: NDArray[Any],
    squares: NDArray[Any],
    scale: float,
    rival: Priority,
    limit: int,
) -> Positions:
    """The positions of greedy picks in a pool, for as long as they beat `rival`."""
    pool = pool.to(HOST)
    first_loser = int(np.searchsorted(indices, -rival.minus_index))
    taken = take_farthest(pool, squares, scale, (rival.key, first_loser), limit)
    if taken is not None:
        return taken
    rows = in_memory(pool)
    order: list[int] = []
    while len(order) < limit and len(live := _beat(squares, indices, rival).nonzero()[0]):
        best = live[squares[live].argmax()]
        order.append(best)
        others = rows.take(torch.from_numpy(live))
        centre = rows.take(torch.from_numpy(np.full_like(live, best)))
        squares[live] = np.minimum(squares[live], squared_distances(others, centre, scale).numpy())
        squares[best] = TAKEN
    return np.array(order, np.intp)
