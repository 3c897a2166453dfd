"""`torch-oasis transform`: from a saved layer and files to features."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._layer import NystromFeatures
from .._preparation import PreparedRows
from .._runtime import storage
from .._runtime.collective import collective
from .._runtime.module import read_model
from .._runtime.progress import progress_bar
from .._tables.schema import Schema
from . import flags, paths

_FROM_TRAIN = ("KernelRidge", "KernelRidgeClassifier")
_EXAMPLES = """example:
  torch-oasis transform wine.pt new.csv --out features.npy

The files are read as the model's own were, and columns are matched by name.
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = commands.add_parser(
        "transform", help="compute the features of files", epilog=_EXAMPLES
    )
    parser.add_argument("model", type=Path, metavar="MODEL", help="from select, or from layer.save")
    flags.add_files(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FEATURES.npy", help="the file to write"
    )
    flags.add_format(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    """Write the features a tile at a time, so that they need not fit in memory."""
    paths.check_outputs([options.out], [options.model, *options.files])
    paths.check_model_is_first(options.model, options.files)
    layer, content = _read_layer(options.model)
    layer.to(flags.device(options.device))
    if not layer.is_fitted:
        raise ValueError(f"{options.model} holds an unfitted layer; fit it before saving it.")
    with collective(None) as comm:
        schema = Schema.from_state(content, layer._column_names or layer.in_features)
        rows = PreparedRows(flags.input_files(options).read_by(schema, comm), schema.preparation)
        rows.dtype = layer.landmarks.dtype
        shape = (rows.count, layer.num_landmarks)
        dtype = np.dtype(f"f{rows.dtype.itemsize}")
        with (
            storage.atomic_write(options.out) as file,
            progress_bar(None, rows.count, "Rows") as show,
        ):
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for span, _, features in layer._map(rows.dtype).tiles(rows):
                file.write(features.cpu().numpy().data)
                show(span.stop)
    paths.note_format(options.out, ".npy")
    summary = {"rows": rows.count, "features": layer.num_landmarks}
    words = f"{rows.count} × {layer.num_landmarks} features in {options.out}"
    print(json.dumps(summary) if options.json else words)


def _read_layer(path: Path) -> tuple[NystromFeatures, dict[str, Any]]:
    content = storage.read_tensors(path, "a saved NystromFeatures")
    if isinstance(content, dict) and content.get("kind") in _FROM_TRAIN:
        raise ValueError(f"{path} holds a model from train; use predict, or make one with select.")
    return read_model(NystromFeatures, path, content=content)
