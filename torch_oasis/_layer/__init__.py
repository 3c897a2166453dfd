"""The layer: its state and forward pass, with fitting and alignment beside them.

The rest of the package uses a layer through its public members and the names listed here.
"""

from .features import NystromFeatures, layer_fitter
from .fitting import Fitter, LayerFitter, Report, fitter
from .state import column_names, feature_map, remember_columns, transform

__all__ = [
    "Fitter",
    "LayerFitter",
    "NystromFeatures",
    "Report",
    "column_names",
    "feature_map",
    "fitter",
    "layer_fitter",
    "remember_columns",
    "transform",
]
