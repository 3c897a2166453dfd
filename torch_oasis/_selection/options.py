"""The settings of a selection, checked once."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from .._runtime import checks
from .plan import Tuning
from .rules import RULES


@dataclass
class Options:
    """See `select_landmarks` for the meanings."""

    num_landmarks: int
    method: str = "oasis"
    tol: float | None = None
    trace_tol: float | None = None
    time_limit: float | None = None
    start: Any = None
    seed: int = 0
    memory_limit: int | None = None
    progress: bool | None = None
    tuning: Tuning = field(default_factory=Tuning)
    strict: bool = False  # a diagnosis raises its warning, for a caller with a fallback

    def __post_init__(self) -> None:
        self.num_landmarks = checks.count("num_landmarks", self.num_landmarks)
        self.method = checks.choice("method", self.method, RULES)
        self.seed = checks.count("seed", self.seed, minimum=0)
        if self.tol is not None:
            self.tol = checks.number("tol", self.tol, zero=True, below=1)
        if self.trace_tol is not None:
            self.trace_tol = checks.number("trace_tol", self.trace_tol, zero=True, below=1)
        if self.time_limit is not None:
            self.time_limit = checks.number("time_limit", self.time_limit, zero=True)
        if self.memory_limit is not None:
            self.memory_limit = int(checks.number("memory_limit", self.memory_limit))
        if self.start is not None:
            self.start = self._checked_start(self.start)

    def shared(self) -> dict[str, Any]:
        """The settings that decide the result, and so must be the same on every rank."""
        names = ("num_landmarks", "method", "tol", "trace_tol", "time_limit", "start", "seed")
        return {name: getattr(self, name) for name in names}

    def _checked_start(self, start: Any) -> int | list[int]:
        if isinstance(start, numbers.Number):
            start = size = checks.count("start", start, minimum=0)
        else:
            indices = np.asarray(start.cpu() if isinstance(start, Tensor) else start)
            if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
                raise TypeError(f"start must be a count or a list of row indices, got {start!r}.")
            start = indices.tolist()
            size = indices.size
        if size > self.num_landmarks:
            raise ValueError(
                f"start has {size} landmarks, more than num_landmarks={self.num_landmarks}; "
                "start from fewer, or ask for more."
            )
        if size and not RULES[self.method].picks_rows:
            raise ValueError(f'method="{self.method}" does not pick rows; leave start unset.')
        return start
