"""Argument checks, whose errors give the value, the cause and the remedy."""

import difflib
import importlib
import math
import numbers
import warnings
from collections.abc import Collection
from pathlib import Path
from sys import _getframe
from types import ModuleType
from typing import Any


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}; pass an int.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}; pass a larger one.")
    return int(value)


def number(name: str, value: Any, *, zero: bool = False, below: float = math.inf) -> float:
    """Return `value` as a float above 0 (or equal, with `zero`) and under `below`."""
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}; pass a float.")
    if not (0 < float(value) < below or (zero and value == 0)):
        interval = f"{'[' if zero else '('}0, {below:g})"
        raise ValueError(f"{name} must lie in {interval}, got {value}; pass a value in that range.")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`, or suggest the nearest."""
    if isinstance(value, str) and value in options:
        # Not `value` itself: a subclass of str, such as NumPy's, could be saved but not loaded.
        return next(option for option in options if option == value)
    nearest = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from {', '.join(options)}.")


def width(found: int, expected: int) -> None:
    """Refuse rows of another length than the model's."""
    if found != expected:
        raise ValueError(
            f"The rows have {found} features, but {expected} are expected (in_features); "
            f"pass data whose last dimension is {expected}."
        )


def extra(module: str, name: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the '{name}' extra: "
            f'pip install "torch-oasis[{name}]" (in a clone: pip install ".[{name}]").'
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the nearest caller outside this package and its wrappers."""
    package = str(Path(__file__).parents[1])
    frame, level = _getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_code.co_filename.endswith("contextlib.py")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
