"""Kernel layers under PyTorch Lightning."""

from ._callback import LandmarkRefresh
from ._classifiers import KernelClassifier, SparseCodeClassifier

__all__ = ["KernelClassifier", "LandmarkRefresh", "SparseCodeClassifier"]
