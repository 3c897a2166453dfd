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
from .._tables.recipe import Recipe
from .._tables.rows import TableRows
from .._tables.target import Target
from . import flags, paths, ranks


def add_flags(parser: argparse.ArgumentParser, target: str) -> None:
    """The flags that `begin` needs, with this help for `--target`."""
    flags.add_files(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="MODEL", help="the file to write")
    add("--timeout", type=int, default=600, metavar="SECONDS", help="to wait for a rank (600)")
    flags.add_preparation(parser, target)
    flags.add_format(parser)


class Learning:
    """One rank's part in such a command."""

    def __init__(self, options: argparse.Namespace, comm: Comm, device: torch.device) -> None:
        self.comm, self.device = comm, device
        self._files = flags.input_files(options)
        self._recipe = flags.from_flags(Recipe, options)
        self._out = options.out
        self._started = time.perf_counter()

    def read(self, *, needs_target: bool, digest: bool = False) -> tuple[TableRows, Target | None]:
        """This rank's prepared rows and, if it is needed, their target."""
        return self._files.prepare(
            self._recipe, self.comm, needs_target=needs_target, digest=digest
        )

    def save(self, model: Model, rows: TableRows, **entries: Any) -> None:
        """Write the model, with the way that its rows were prepared."""
        write_model(model, self._out, **self._files.remembered(rows), **entries)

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
