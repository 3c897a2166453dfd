"""Greedy k-centre: `search.py` picks the rows, and `distances.py` measures them."""

from .search import farthest_points

__all__ = ["farthest_points"]
