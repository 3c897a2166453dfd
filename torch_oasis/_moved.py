"""Where the names that users' pickles record live now."""

import importlib
import sys
from types import ModuleType
from typing import Any

# The module of a release, and the present module of each name that a pickle may ask it for.
_MOVED = {
    "_features": {"NystromFeatures": "_layer.features", "_after_load": "_layer.state"},
    "_fitting.error": {"approximation_error": "_selection.error"},
    "_fitting.landmarks": {"select_landmarks": "_selection.landmarks"},
    "_models.omp": {"omp": "_models.seed.omp"},
}


class _FormerModule(ModuleType):
    """Imports a name's present module only when the name is asked for."""

    def __init__(self, name: str, homes: dict[str, str]) -> None:
        super().__init__(name)
        self._homes = homes

    def __getattr__(self, name: str) -> Any:
        if name not in self._homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{self._homes[name]}", __package__), name)


def keep_former_paths() -> None:
    """Let `pickle` import each module of the table."""
    for former, homes in _MOVED.items():
        name = f"{__package__}.{former}"
        sys.modules[name] = _FormerModule(name, homes)
