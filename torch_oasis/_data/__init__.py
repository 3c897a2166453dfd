"""Rows in tiles, from any source."""

from .columns import Names, RemembersColumns
from .convert import as_matrix, as_tensor
from .inputs import Arrangement, Input, as_rows, open_input, require_finite
from .labels import decidable, one_hot
from .rows import Rows, in_memory, tile_height
from .shard import Shard, open_shard
from .stream import is_stream
from .targets import Needs

__all__ = [
    "Arrangement",
    "Input",
    "Names",
    "Needs",
    "RemembersColumns",
    "Rows",
    "Shard",
    "as_matrix",
    "as_rows",
    "as_tensor",
    "decidable",
    "in_memory",
    "is_stream",
    "one_hot",
    "open_input",
    "open_shard",
    "require_finite",
    "tile_height",
]
