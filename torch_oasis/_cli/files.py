"""The flags and checks that the commands which read tables share."""

import argparse
import dataclasses
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from .._runtime import memory
from .._runtime.precision import HOST
from .._tables.read import read_table
from .._tables.table import Format, Table


def add_format_flags(parser: argparse.ArgumentParser) -> None:
    """Flags for what a file leaves ambiguous, and for the resources to read it with."""
    group = parser.add_argument_group("reading files (detected unless given)")
    add = group.add_argument
    add("--delimiter", type=_delimiter, help="the separator: a character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as utf-16 or cp1251")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--skip-rows", type=_line_count, default=0, metavar="N", help="lines to skip at the top")
    add(
        "--no-title", dest="title", action="store_false", help="take no line for a title or comment"
    )
    add(
        "--na", action="append", default=[], metavar="TEXT", help="one more mark of a missing value"
    )
    add("--key", help="the array to read from an .npz or .pt file")
    add = parser.add_argument
    add("--memory-limit", type=_size, metavar="SIZE", help="for each rank, such as 2GB or 500MiB")
    add("--device", choices=["cpu", "cuda"], default="cpu", help="where to compute")
    add("--json", action="store_true", help="print the summary as JSON")


def read_tables(paths: Iterable[Path], options: argparse.Namespace, **known: Any) -> list[Table]:
    """Read files under the format flags."""
    flags = {
        f.name: getattr(options, f.name) for f in dataclasses.fields(Format) if f.name in options
    }
    limit = options.memory_limit or memory.default_limit(HOST)
    return [read_table(path, Format(**flags | known), limit) for path in paths]


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before the work, an output that cannot be written or would replace another file."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"{path} is already an input or output here; write to another file.")
        if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(
                f"Cannot write {path}; name a file in a folder that exists and is writable."
            )
        taken.add(path.resolve())


def device(name: str) -> torch.device:
    """The CPU, or this rank's GPU."""
    if name == "cpu":
        return HOST
    if not torch.cuda.is_available():
        raise ValueError("--device cuda needs a GPU and a CUDA build of torch; use --device cpu.")
    torch.cuda.set_device(index := int(os.environ.get("LOCAL_RANK", 0)))
    return torch.device("cuda", index)


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return text


def _line_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?([kmgt]?)(i?)b?", text.lower())
    if match is None or float(match[1]) < 1e-6:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 2GB or 500MiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))
