"""Estimators for scikit-learn."""

from .._runtime import checks

checks.extra("sklearn", "sklearn")

from ._nystroem import Nystroem  # noqa: E402

__all__ = ["Nystroem"]
