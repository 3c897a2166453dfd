"""`torch-oasis predict`: from a model and files to a CSV file with a row for each of theirs."""

import argparse
import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._data import tile_height
from .._preparation import PreparedRows
from .._runtime import storage
from .._runtime.collective import collective
from .._runtime.progress import progress_bar
from .._tables.schema import Schema
from .._tables.share import Share
from .._tables.table import distinct
from . import flags, paths
from .predictors import Ridge, Trained, read_predictor

_EXAMPLES = """example:
  torch-oasis predict wine.pt new.csv --keep id --probabilities --out predictions.csv

The files are read as the training file was, and columns are matched by name.
"""
_FORMULA = re.compile(r"\s*[=+\-@].|[\t\r]", re.DOTALL)
_SIGNED_NUMBER = re.compile(r"[-+][.,]?\d[\d.,]*([eE][-+]?\d+)?%?")


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = commands.add_parser("predict", help="predict the rows of files", epilog=_EXAMPLES)
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="from train, or a checkpoint from fit")
    flags.add_files(parser)
    add("--out", type=Path, required=True, metavar="PREDICTIONS.csv", help="the file to write")
    add(
        "--keep",
        type=flags.items,
        default=[],
        metavar="A,B",
        help="copy these columns, such as an id, beside the predictions",
    )
    add("--probabilities", action="store_true", help="add a column for each class")
    add("--std", action="store_true", help="add each value's standard deviation, as an error bar")
    add("--novelty", action="store_true", help="add how unlike the training rows each row is")
    add(
        "--missing",
        choices=flags.MISSING_POLICIES,
        help="drop leaves those rows' cells empty; by default, as in training",
    )
    flags.add_format(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    """Write the predictions a tile at a time, so that they need not fit in memory."""
    paths.check_outputs([options.out], [options.model, *options.files])
    paths.check_model_is_first(options.model, options.files)
    device = flags.device(options.device)
    model = read_predictor(options.model, device)
    header = _header(model, options)
    schema = Schema.from_state(model.stored, model.inputs)
    schema.missing = options.missing or schema.missing
    files = flags.input_files(options)
    files.form.verbatim = frozenset(options.keep)
    files.form.empty_rows = (
        "inner"  # so that the output lines up with the input, whatever the policy
    )
    with collective(None) as comm:
        coded = files.read_by(schema, comm)
        share = coded.share
        rows = PreparedRows(coded, schema.preparation)
        rows.device = device
        kept = list(dict.fromkeys(share.find(item, "--keep") for item in options.keep))
        copies = [_copied(share, name) for name in kept]
        results = _results(model, rows, share, options, len(header))
        names = distinct([*header, *kept])  # a prediction keeps its name, if the two share one
        header = [*names[len(header) :], *header]
        with storage.atomic_write(options.out) as file:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            # With this line end, a label that holds either half of it is quoted.
            writer = csv.writer(text, lineterminator="\r\n")
            writer.writerow(map(_as_text, header))
            writer.writerows([*own, *cells] for *own, cells in zip(*copies, results, strict=True))
            text.detach()
    paths.note_format(options.out, ".csv")
    summary = {"rows": share.total, "predicted": rows.count, "columns": header}
    print(json.dumps(summary) if options.json else f"{rows.count} predictions in {options.out}")


def _copied(share: Share, name: str) -> Iterator[str]:
    """One column of every row of the files, as it is spelt there."""
    for table in share.tables:
        for codes, texts in table.texts(np.arange(table.count), name, verbatim=True):
            yield from np.array([*map(_as_text, texts), ""], object)[codes]


def _header(model: Ridge | Trained, options: argparse.Namespace) -> list[str]:
    if options.probabilities and model.labels is None:
        raise ValueError("This model predicts values, not classes; pass --std for error bars.")
    if options.std and model.labels is not None:
        raise ValueError("This model predicts classes, which have no --std; pass --probabilities.")
    names = [model.stored.get("target", "prediction")]
    if options.probabilities:
        names += [f"probability_{label}" for label in model.labels or ()]
    if options.std:
        names.append("std")
    if options.novelty:
        names.append("novelty")
    return distinct(names)


def _results(
    model: Ridge | Trained,
    rows: PreparedRows,
    share: Share,
    options: argparse.Namespace,
    width: int,
) -> Iterator[Any]:
    """The cells for each row of the files. Those of a dropped row are empty."""
    labels = np.array([_as_text(label) for label in model.labels or ()], object)
    empty = [""] * width
    written = 0
    with progress_bar(None, rows.count, "Rows") as show:
        for span, x in rows.tiles(tile_height(rows.entries_per_row + width)):
            if isinstance(model, Ridge) and model.labels is None:
                columns = [_spelt(each) for each in model.values(x, options.std)]
            else:
                columns = [labels[model.classes(x).cpu().numpy()]]
            if options.probabilities:
                columns.extend(_spelt(model.probabilities(x)).T)
            if options.novelty:
                columns.append(_spelt(model.novelty(x)))
            for number, *cells in zip(share.numbers[span], *columns, strict=True):
                yield from [empty] * (number - written)
                yield cells
                written = number + 1
            show(span.stop)
    yield from [empty] * (share.total - written)


def _spelt(values: Tensor) -> Any:
    """Numbers in the fewest digits that read back the same."""
    return values.cpu().numpy().astype(str)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, unless an apostrophe leads."""
    return f"'{cell}" if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell) else cell
