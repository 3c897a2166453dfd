"""Rows in tiles, from any source."""

from .columns import Names, RemembersColumns
from .convert import as_matrix, as_tensor
from .gate import Form, Input, admit, as_rows, require_finite
from .labels import decidable, one_hot
from .rows import Rows, in_memory, tile_height
from .shard import Shard, open_shard
from .stream import is_stream
from .targets import Needs

__all__ = [
    "Form",
    "Input",
    "Names",
    "Needs",
    "RemembersColumns",
    "Rows",
    "Shard",
    "admit",
    "as_matrix",
    "as_rows",
    "as_tensor",
    "decidable",
    "in_memory",
    "is_stream",
    "one_hot",
    "open_shard",
    "require_finite",
    "tile_height",
]
