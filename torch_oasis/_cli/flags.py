"""The flags that the commands share, and what they stand for."""

import argparse
import csv
import dataclasses
import io
import os
import re
from pathlib import Path
from typing import TypeVar

import torch

from .._runtime import memory
from .._runtime.precision import HOST
from .._tables.files import Files
from .._tables.table import Format
from .recipe import Recipe

MISSING_POLICIES = ("error", "drop", "impute")
TEXT_POLICIES = ("error", "drop", "encode")
_WITHOUT_FLAGS = ("by default, medians and a 0/1 feature", "by default, the common ones")
_PREFIXES = ("", "k", "m", "g", "t")

T = TypeVar("T", Format, Recipe)


def add_files(parser: argparse.ArgumentParser) -> None:
    """The input files."""
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="CSV, Parquet or a folder of it, JSON Lines, Arrow, .xlsx, .npy, .npz, .pt, "
        "safetensors or LIBSVM; - is standard input",
    )


def add_preparation(parser: argparse.ArgumentParser, target: str, default: str) -> None:
    """The flags of a `Recipe`, with this help for `--target` and this policy on gaps and text."""
    add = parser.add_argument_group("preparation (the model remembers it)").add_argument
    add("--target", metavar="COLUMN", help=target)
    add(
        "--columns",
        type=items,
        default=[],
        metavar="A,B,3-7",
        help="the features, by name or by number from 0",
    )
    add("--standardize", action="store_true", help="scale each feature to mean 0 and variance 1")
    gaps, text = ("by default, an error",) * 2 if default == "error" else _WITHOUT_FLAGS
    add("--missing", choices=MISSING_POLICIES, help=f"drop rows, or use means; {gaps}")
    add("--text", choices=TEXT_POLICIES, help=f"drop columns, or one-hot encode each text; {text}")
    parser.set_defaults(missing=default, text=default)


def add_format(parser: argparse.ArgumentParser) -> None:
    """Flags for what a file leaves ambiguous, and for the resources to read it with."""
    group = parser.add_argument_group("reading files (detected unless given)")
    add = group.add_argument
    add("--delimiter", type=delimiter, help="the separator: a character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as utf-16 or cp1251")
    add("--dates", choices=["dmy", "mdy"], help="the order of day and month in 01/02/2024")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--skip-rows", type=_line_count, default=0, metavar="N", help="lines to skip at the top")
    add(
        "--no-title", dest="title", action="store_false", help="take no line for a title or comment"
    )
    add(
        "--na", action="append", default=[], metavar="TEXT", help="one more mark of a missing value"
    )
    add("--key", help="the array to read from a file of several, or the sheet")
    add = parser.add_argument
    add("--memory-limit", type=_size, metavar="SIZE", help="for each rank, such as 2GB or 500MiB")
    add("--device", choices=["cpu", "cuda"], default="cpu", help="where to compute")
    add("--json", action="store_true", help="print the summary as JSON")


def input_files(options: argparse.Namespace) -> Files:
    """The input files, under the format flags."""
    limit = options.memory_limit or memory.default_limit(HOST)
    return Files(options.files, from_flags(Format, options), limit)


def from_flags(cls: type[T], options: argparse.Namespace) -> T:
    """A dataclass, from the flags that have its fields' names."""
    names = [field.name for field in dataclasses.fields(cls) if field.name in options]
    return cls(**{name: getattr(options, name) for name in names})


def device(name: str) -> torch.device:
    """The CPU, or this rank's GPU."""
    if name == "cpu":
        return HOST
    if not torch.cuda.is_available():
        raise ValueError("--device cuda needs a GPU and a CUDA build of torch; use --device cpu.")
    torch.cuda.set_device(index := int(os.environ.get("LOCAL_RANK", 0)))
    return torch.device("cuda", index)


def delimiter(text: str) -> str:
    """The character that a value of `--delimiter` names."""
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in "\r\n":
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return text


def items(text: str) -> list[str]:
    """The items of a value such as `a,b,"c, d"`."""
    return [item.strip() for row in csv.reader(io.StringIO(text, newline="")) for item in row]


def _line_count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?([kmgt]?)(i?)b?", text.lower())
    if match is None or float(match[1]) < 1e-6:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 2GB or 500MiB")
    number, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    return int(float(number) * base ** _PREFIXES.index(prefix))
