"""The landmarks of an unfinished selection, from which the same command resumes."""

import json
from pathlib import Path
from typing import Any

from torch import Tensor

from .._runtime import storage
from .._runtime.comm import Comm


class Checkpoint:
    """A small JSON file that only the first rank touches. Nothing in it depends on the ranks."""

    def __init__(self, path: Path, identity: dict[str, Any], comm: Comm) -> None:
        self.path = path
        self._identity = json.loads(json.dumps(identity))
        self._comm = comm

    def read(self) -> list[int] | None:
        """The stored indices, on every rank, or None if there is no checkpoint."""
        stored = self._read() if self._comm.rank == 0 and self.path.exists() else None
        return self._comm.gather_json(stored)[0]

    def write(self, indices: Tensor) -> None:
        """Replace the checkpoint."""
        if self._comm.rank == 0:
            content = {"format_version": storage.FORMAT_VERSION, "identity": self._identity}
            with storage.atomic_write(self.path) as file:
                file.write(json.dumps(content | {"indices": indices.tolist()}).encode())

    def _read(self) -> list[int]:
        try:
            content = json.loads(self.path.read_bytes())
            version = content["format_version"]
            stored = dict(content["identity"])
            indices = [int(index) for index in content["indices"]]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"The checkpoint {self.path} is corrupt; delete it to start again."
            ) from error
        storage.check_version(version, str(self.path))
        if changed := [name for name, value in self._identity.items() if stored.get(name) != value]:
            raise ValueError(
                f"The checkpoint {self.path} comes from a run with other {', '.join(changed)}; "
                "repeat that command, or delete the checkpoint to start again."
            )
        return indices
