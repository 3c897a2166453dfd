"""Estimators for scikit-learn."""

from .._runtime import checks

checks.extra("sklearn", "sklearn")

from ._nystroem import Nystroem  # noqa: E402
from ._ridge import KernelRidgeClassifierCV, KernelRidgeCV  # noqa: E402

__all__ = ["KernelRidgeCV", "KernelRidgeClassifierCV", "Nystroem"]
