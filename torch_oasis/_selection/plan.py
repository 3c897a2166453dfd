"""How a selection spends its memory."""

from dataclasses import dataclass

from .._data import Shard, tile_height
from .._runtime import memory

# Numbers in float64 for each row: its residual and index, and the keys made while ranking.
_BYTES_PER_ROW = 48
# Pools and tiles this small are not charged, since torch's own buffers are as large.
_UNCOUNTED = 32 << 20
_LARGE_FACTOR = 1 << 26  # entries, on all ranks


@dataclass(frozen=True)
class Tuning:
    """Sizes that change the speed, and the landmarks only through round-off."""

    pool: int = 256  # rows that oASIS pivots among in a round
    lazy_landmarks: int = 256  # up to here, it keeps residuals lazily rather than in tiers
    lazy_rows: int = 16_000  # likewise
    ratio: int = 10  # rows in one of its tiers for each row in the next
    height: int | None = None  # rows in a tile


@dataclass(frozen=True)
class Plan:
    """What fits."""

    keep_factor: bool
    height: int  # rows in a tile
    columns: int  # of the whole factor
    first_columns: int  # that it has until more are needed
    spare_rows: int  # rows that can be copied, with their features


def plan(
    shard: Shard, capacity: int, columns: int, pool_bytes: int, height: int | None, may_widen: bool
) -> Plan:
    """Keep the n × `columns` factor if it fits, and refuse at once if even L does not.

    With `may_widen`, a large factor begins with few of its columns. Selection often ends early,
    and even columns that are never used take memory and time, as each row's lie together.
    """
    rows = shard.rows
    size = rows.dtype.itemsize
    per_row = size * (capacity + rows.entries_per_row)
    # L, its inverse and the copy in the result; the landmarks, centred and scaled.
    fixed = 3 * capacity * per_row + _BYTES_PER_ROW * rows.count + max(pool_bytes - _UNCOUNTED, 0)
    fixed += shard.held_bytes
    memory.require(
        fixed,
        shard.memory_limit,
        f"Choosing {capacity:,} landmarks from {rows.count:,} rows",
        "ask for fewer landmarks, raise memory_limit or add ranks",
    )
    spare = shard.memory_limit - fixed
    if height is None:
        height = min(
            tile_height(capacity + rows.entries_per_row, rows.device),
            max(spare // (16 * per_row), 256),
        )
    spare = max(spare - 4 * height * per_row, spare // 2)
    factor = size * rows.count * columns
    keep_factor = 1.15 * factor <= spare  # with room for oASIS's tiers, or its first columns
    is_large = shard.total * columns > _LARGE_FACTOR
    first_columns = min(max(columns // 8, 1), capacity) if may_widen and is_large else columns
    spare_rows = (spare - keep_factor * factor) // per_row
    return Plan(keep_factor, height, columns, first_columns, spare_rows)
