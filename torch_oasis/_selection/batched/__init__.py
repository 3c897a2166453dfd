"""oASIS in each set of a batch: `select.py` checks and routes a call, and `loop.py` picks."""

from .select import select_batched

__all__ = ["select_batched"]
