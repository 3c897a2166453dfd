"""Checks of the paths that a command is given."""

import os
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._runtime import checks


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before the work, an output that cannot be written or would replace another file."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"{path} is already an input or output here; write to another file.")
        if taken.intersection(path.resolve().parents):
            raise ValueError(f"{path} is inside an input folder; write it somewhere else.")
        if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(
                f"Cannot write {path}; name a file in a folder that exists and is writable."
            )
        taken.add(path.resolve())


def check_model_is_first(model: Path, inputs: Sequence[Path]) -> None:
    """Refuse a table that has swapped places with the model, and would be called corrupt."""
    if inputs[-1].suffix in (".pt", ".ckpt") and model.is_file() and not zipfile.is_zipfile(model):
        raise ValueError(f"{model} is not a whole model; name the model first, and then the files.")


def note_format(output: Path, suffix: str) -> None:
    """Say so if the name of an output does not tell its format."""
    if output.suffix.lower() != suffix:
        checks.warn(f"{output} is written as a {suffix} file, whatever its name.")
