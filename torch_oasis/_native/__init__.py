"""The compiled CPU core. What it cannot serve it declines, and torch does the work instead."""

from .checksum import bit_sums
from .core import Panels, describe
from .direct import direct_expansion
from .farthest import PackedCentres, take_farthest
from .formula import CANCELLATION, Formula, Profile
from .fused import ColumnStats, Fused
from .lazy import StaleRows
from .nearest import Nearest
from .pivots import Steps, take_pivots
from .products import add_both_ways, add_product, column_sums
from .pursuit import Supports, pursue
from .sets import pivots_in_sets

__all__ = [
    "CANCELLATION",
    "ColumnStats",
    "Formula",
    "Fused",
    "Nearest",
    "PackedCentres",
    "Panels",
    "Profile",
    "StaleRows",
    "Steps",
    "Supports",
    "add_both_ways",
    "add_product",
    "bit_sums",
    "column_sums",
    "describe",
    "direct_expansion",
    "pivots_in_sets",
    "pursue",
    "take_farthest",
    "take_pivots",
]
