"""The formats that pyarrow parses. Ours is only what a file does not say about itself."""

from ..._runtime import checks

checks.extra("pyarrow", "tables")
