"""From columns of numbers, dates and text, with gaps, to finite features.

The estimators and the command share this. Both first bring their table into *coded* form: a matrix
with one column for each of the table's, which holds numbers as they are, dates as days since 1970,
categories as their place among the column's levels (`UNKNOWN` if they have none), and NaN for a
gap. `frames.py` does that for data frames, and `_tables/` for files.
"""

from .categories import UNKNOWN, Matcher
from .features import Preparation, PreparedRows
from .frames import is_frame, prepare, prepare_again

__all__ = [
    "UNKNOWN",
    "Matcher",
    "Preparation",
    "PreparedRows",
    "is_frame",
    "prepare",
    "prepare_again",
]
