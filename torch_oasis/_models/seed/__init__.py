"""Sparse codes of rows in terms of other rows."""

from .model import SEED

__all__ = ["SEED"]
