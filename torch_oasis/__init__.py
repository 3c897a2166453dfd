"""Adaptive Nyström landmarks for PyTorch. The names listed here are the public interface."""

from . import _moved, kernels
from ._layer.features import NystromFeatures
from ._layer.head import KernelHead
from ._models.novelty import NoveltyScore
from ._models.ridge import KernelRidge, KernelRidgeClassifier
from ._models.seed import SEED
from ._models.seed.omp import omp
from ._models.spectral import DiffusionMap, KernelEigen, KernelPCA, SpectralClustering
from ._selection.batched import select_batched
from ._selection.error import approximation_error
from ._selection.farthest import farthest_points
from ._selection.landmarks import select_landmarks
from ._selection.result import Selection
from ._training.refresh import refresh_landmarks

__version__ = "0.2.0"

__all__ = [
    "SEED",
    "DiffusionMap",
    "KernelEigen",
    "KernelHead",
    "KernelPCA",
    "KernelRidge",
    "KernelRidgeClassifier",
    "NoveltyScore",
    "NystromFeatures",
    "Selection",
    "SpectralClustering",
    "approximation_error",
    "farthest_points",
    "kernels",
    "omp",
    "refresh_landmarks",
    "select_batched",
    "select_landmarks",
]

_moved.keep_former_paths()
