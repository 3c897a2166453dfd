"""The layer and the head, and the way to fit that all models share."""

from .features import NystromFeatures
from .fitting import Data, Fit, Fittable, Refreshable, Report

__all__ = ["Data", "Fit", "Fittable", "NystromFeatures", "Refreshable", "Report"]
