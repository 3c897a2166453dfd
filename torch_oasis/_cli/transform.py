"""`torch-oasis transform`: from a saved layer and a file to features."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._layer.features import NystromFeatures
from .._runtime import storage
from .._runtime.progress import progress_bar
from .._runtime.session import session
from .._tables.preparation import Preparation
from .._tables.rows import TableRows
from . import files

_EXAMPLES = """example:
  torch-oasis transform wine.pt new.csv --out features.npy

The model's preparation is repeated, and columns are matched by name.
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = commands.add_parser("transform", help="compute a file's features", epilog=_EXAMPLES)
    parser.add_argument("model", type=Path, metavar="MODEL", help="from select, or from layer.save")
    parser.add_argument("file", type=Path, metavar="FILE", help="in any format that select reads")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FEATURES.npy", help="the file to write"
    )
    files.add_format_flags(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    """Write the features a tile at a time, so that they need not fit in memory."""
    files.check_outputs([options.out], [options.model, options.file])
    content = storage.read(options.model, NystromFeatures._kind())
    layer = NystromFeatures._restore(content, options.model).to(files.device(options.device))
    preparation = _preparation(content, layer.in_features, options.model)
    if not layer.is_fitted:
        raise ValueError(f"{options.model} holds an unfitted layer; fit it before saving it.")
    spelling = content.get("spelling", {})  # not every model has it
    tables = files.read_tables(
        [options.file],
        options,
        text_columns=frozenset(preparation.levels),
        used_columns=frozenset(preparation.columns if preparation.named else ()),
        na=[*options.na, *spelling.get("na", [])],
        usual_decimal=spelling.get("decimal"),
    )
    with session(None) as comm:
        rows = TableRows(tables, preparation, comm)
        rows.survey(None, learn=False)
        rows.dtype = layer.landmarks.dtype
        shape, dtype = (rows.count, layer.num_landmarks), np.dtype(f"f{rows.dtype.itemsize}")
        with (
            storage.atomic_write(options.out) as file,
            progress_bar(None, rows.count, "Rows") as show,
        ):
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for span, _, features in layer._map(rows.dtype).tiles(rows):
                file.write(features.cpu().numpy().data)
                show(span.stop)
    summary = {"rows": shape[0], "features": shape[1]}
    print(
        json.dumps(summary)
        if options.json
        else f"{shape[0]} × {shape[1]} features in {options.out}"
    )


def _preparation(content: dict[str, Any], width: int, path: Path) -> Preparation:
    if "preparation" not in content:  # a layer that was saved from Python takes plain rows
        return Preparation([str(i) for i in range(width)], width, None, False, "error")
    try:
        stored = {k: v for k, v in content["preparation"].items() if k != "alters_values"}
        return Preparation(**stored)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is corrupt: its preparation cannot be read. Select again."
        ) from error
