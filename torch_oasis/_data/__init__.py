"""Rows in tiles, from any source."""

from .convert import as_matrix, as_targets, as_tensor
from .labels import one_hot
from .rows import Rows, in_memory, is_stream, tile_height
from .shard import Needs, Shard, as_input, as_rows, open_shard, shaped_like

__all__ = [
    "Needs",
    "Rows",
    "Shard",
    "as_input",
    "as_matrix",
    "as_rows",
    "as_targets",
    "as_tensor",
    "in_memory",
    "is_stream",
    "one_hot",
    "open_shard",
    "shaped_like",
    "tile_height",
]
