"""The way from files to a saved model, which `train` and `select` share."""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from .._runtime.comm import Comm
from .._runtime.module import Model, write_model
from .._tables.survey import Observer
from . import flags, paths, ranks
from .recipe import Prepared, Recipe, prepare


def add_flags(parser: argparse.ArgumentParser, target: str, policy: str = "error") -> None:
    """The flags that `begin` needs, with this help for `--target` and default for gaps and text."""
    flags.add_files(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="MODEL", help="the file to write")
    add("--timeout", type=int, default=600, metavar="SECONDS", help="to wait for a rank (600)")
    flags.add_preparation(parser, target, policy)
    flags.add_format(parser)


class Learning:
    """One rank's part in such a command."""

    def __init__(self, options: argparse.Namespace, comm: Comm, device: torch.device) -> None:
        self.comm = comm
        self.device = device
        self._options = options
        self._started = time.perf_counter()

    def read(self, *, needs_target: bool, observer: Observer | None = None) -> Prepared:
        """This rank's prepared rows and, if it is needed, their target."""
        files = flags.input_files(self._options)
        recipe = flags.from_flags(Recipe, self._options)
        return prepare(files, recipe, self.comm, needs_target=needs_target, observer=observer)

    def save(self, model: Model, data: Prepared, **entries: Any) -> None:
        """Write the model, with the schema of its files."""
        write_model(model, self._options.out, **data.schema.state(), **entries)

    def seconds(self) -> float:
        """The time since the ranks met."""
        return round(time.perf_counter() - self._started, 3)


@contextmanager
def begin(options: argparse.Namespace, *other_outputs: Path | None) -> Iterator[Learning]:
    """Meet the other ranks, if there are any. Only the first one writes."""
    device = flags.device(options.device)
    with ranks.joined(device, options.timeout) as comm:
        if comm.rank == 0:
            paths.check_outputs([options.out, *other_outputs], options.files)
        yield Learning(options, comm, device)
