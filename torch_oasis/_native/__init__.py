"""The compiled CPU core. What it cannot serve it declines, and torch does the work instead."""

from .core import describe
from .formula import CANCELLATION, Formula, Profile
from .fused import Fused, Tally
from .products import add_product, column_sums

__all__ = ["CANCELLATION", "Formula", "Fused", "Profile", "Tally", "add_product", "column_sums", "describe"]
