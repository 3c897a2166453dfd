"""Kernel ridge regression: on landmarks or on the whole kernel, with given or chosen settings."""

from .models import KernelRidge, KernelRidgeClassifier, read_ridge

__all__ = ["KernelRidge", "KernelRidgeClassifier", "read_ridge"]
