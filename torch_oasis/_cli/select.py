"""`torch-oasis select`: from files to a saved layer, alone or under torchrun."""

import argparse
import csv
import json
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from .. import _checks, _storage
from .._comm import Comm, Group
from .._features import NystromFeatures
from .._module import describe
from .._selection.api import session
from .._selection.result import Selection
from .._selection.rules import RULES
from .._tables.preparation import Preparation
from .._tables.rows import TableRows, fingerprint
from ..kernels._names import NAMED, named_kernel
from ..plots import plot_residuals
from . import files
from .checkpoint import Checkpoint

_EXAMPLES = """examples:
  torch-oasis select rows.npy --num-landmarks 500 --out model.pt
  torch-oasis select wine.csv --target quality --standardize --num-landmarks 200 --out wine.pt
  torchrun --nproc-per-node 4 -m torch_oasis select part*.npy --num-landmarks 1000 --out model.pt

An interrupted run leaves MODEL.checkpoint, and the same command resumes from it.
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the command."""
    parser = commands.add_parser(
        "select", help="choose landmarks and save a model", epilog=_EXAMPLES
    )
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help=".npy, .npz, .pt, Parquet, LIBSVM, CSV")
    add("--num-landmarks", type=int, required=True, metavar="M", help="the most to choose")
    add("--out", type=Path, required=True, metavar="MODEL", help="the file to write")
    add("--indices", action="store_true", help="print the chosen row numbers, counted from 0")
    add("--plot", type=Path, metavar="PICTURE", help="draw the residuals to a .png, .svg or .pdf")
    add(
        "--timeout", type=int, default=600, metavar="SECONDS", help="to wait for another rank (600)"
    )
    add = parser.add_argument_group("selection").add_argument
    add(
        "--method",
        choices=RULES,
        default="oasis",
        metavar="NAME",
        help=f"{', '.join(RULES)} (oasis)",
    )
    add(
        "--kernel",
        choices=NAMED,
        default="gaussian",
        metavar="NAME",
        help=f"{', '.join(NAMED)} (gaussian)",
    )
    add("--bandwidth", type=float, help="by default, set from the data's variance")
    add("--gamma", type=float, help="in place of --bandwidth, as in scikit-learn")
    add("--tol", type=float, help="stop at this largest relative residual")
    add("--trace-tol", type=float, help="stop at this relative residual trace")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after about this long")
    add("--seed", type=int, default=0, help="for the random methods (0)")
    add("--float64", action="store_true", help="compute in float64 even if the files are narrower")
    add = parser.add_argument_group("preparation (the model remembers it)").add_argument
    add("--target", metavar="COLUMN", help="not a feature; --method supervised predicts it")
    add("--columns", metavar="A,B,3-7", help="the features, by name or by number from 0")
    add("--standardize", action="store_true", help="scale each feature to mean 0 and variance 1")
    add(
        "--missing",
        choices=["error", "drop", "impute"],
        default="error",
        help="drop rows, or use means",
    )
    add(
        "--text",
        choices=["error", "drop", "encode"],
        default="error",
        help="drop columns, or use one-hot",
    )
    files.add_format_flags(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    """Select, resuming from a checkpoint if there is one."""
    started, device = time.perf_counter(), files.device(options.device)
    with (
        _ranks(device, _checks.count("--timeout", options.timeout)) as group,
        session(group) as comm,
    ):
        if comm.rank:
            warnings.simplefilter("ignore", UserWarning)  # the first rank gives the same notes
        else:
            files.check_outputs([options.out, options.plot], options.files)
        figure = _figure(options.plot) if options.plot and not comm.rank else None
        kernel = named_kernel(options.kernel, bandwidth=options.bandwidth, gamma=options.gamma)
        rows, preparation, targets, digest = _prepare(options, comm)
        settings = ("method", "tol", "trace_tol", "time_limit", "seed", "memory_limit")
        layer = NystromFeatures(
            rows.width,
            options.num_landmarks,
            kernel,
            device=device,
            dtype=torch.float64 if options.float64 else rows.dtype,
            **{name: getattr(options, name) for name in settings},
        )
        identity = describe(layer) | {"data": digest, "precision": str(layer.landmarks.dtype)}
        identity |= {
            "standardize": options.standardize,
            "missing": options.missing,
            "time_limit": None,
        }
        comm.agree(**identity)
        checkpoint = Checkpoint(
            options.out.with_name(f"{options.out.name}.checkpoint"), identity, comm
        )
        start = checkpoint.read()
        if start:
            _checks.warn(f"Resuming from the {len(start)} landmarks in {checkpoint.path}.")
        job = layer._job(rows, targets, comm, replace(layer._options, start=start))
        selection = job.select(
            observer=checkpoint.write if RULES[options.method].picks_rows else None
        ).selection
        layer._install(selection, comm)
        numbers = None
        if selection.indices is not None:  # count rows as the files do, dropped ones included
            ascending, order = selection.indices.cpu().sort()
            own = torch.from_numpy(rows.numbers)[job.shard.own(ascending).cpu()]
            layer.indices[: selection.rank] = numbers = comm.gather(own)[order.argsort()]
        if comm.rank == 0:
            layer._save(
                options.out,
                preparation=asdict(preparation) | {"alters_values": preparation.alters_values},
            )
            checkpoint.path.unlink(missing_ok=True)
            if figure is not None:
                _draw(figure, selection, options.plot)
            summary = _summary(
                selection, job.shard.total, rows.width, time.perf_counter() - started
            )
            if options.indices:
                summary["indices"] = None if numbers is None else numbers.tolist()
            print(json.dumps(summary) if options.json else _readable(summary, options.out))


@contextmanager
def _ranks(device: torch.device, timeout: int) -> Iterator[Group]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield None
        return
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _prepare(options: argparse.Namespace, comm: Comm) -> tuple[TableRows, Preparation, Any, int]:
    tables = files.read_tables(options.files, options)
    first, target = tables[0], options.target
    if target is not None and target not in first.extras:
        target = first.find(target)[0]
    guide = None
    if RULES[options.method].needs_targets:
        guide = target or (next(iter(first.extras)) if len(first.extras) == 1 else None)
        if guide is None:
            raise ValueError("--method supervised needs targets; name their column with --target.")
    columns = options.columns and [name.strip() for name in next(csv.reader([options.columns]))]
    preparation = Preparation.plan(tables, columns or None, target, options.missing, options.text)
    comm.agree(rows=[table.values.shape[0] for table in tables], width=len(preparation.owners))
    rows = TableRows(tables, preparation, comm)
    digest = rows.survey(guide, learn=True)
    targets = None if guide is None else rows.targets(guide)
    if targets is not None:
        digest += fingerprint(targets, rows.numbers, rows.width)
    if options.standardize:
        rows.standardize()
    return rows, preparation, targets, sum(comm.gather_json(digest)) % 2**64


def _figure(path: Path) -> Any:
    figure = _checks.extra("matplotlib.figure", "plots").Figure((9, 3.5), layout="constrained")
    _checks.choice("picture format", path.suffix[1:].lower(), ["png", "svg", "pdf", "jpg"])
    return figure


def _draw(figure: Any, selection: Selection, path: Path) -> None:
    for kind, ax in zip(("max", "trace"), figure.subplots(1, 2), strict=True):
        plot_residuals(selection, kind, ax=ax)
    with _storage.atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _summary(selection: Selection, rows: int, width: int, seconds: float) -> dict[str, Any]:
    bandwidth = getattr(selection.kernel, "bandwidth", None)
    return {
        "rows": rows,
        "features": width,
        "bandwidth": None if bandwidth is None else float(bandwidth),
        "rank": selection.rank,
        "stop_reason": selection.stop_reason,
        "max_residual": float(selection.max_residuals[-1:].sum()),
        "trace_error": float(selection.trace_errors[-1:].sum()),
        "seconds": round(seconds, 3),
    }


def _readable(summary: dict[str, Any], out: Path) -> str:
    lines = []
    for name, value in (summary | {"model": out}).items():
        text = " ".join(map(str, value)) if isinstance(value, list) else value
        if value is not None:
            lines.append(
                f"{name.replace('_', ' '):<13}{text:{'.4g' if isinstance(value, float) else ''}}"
            )
    return "\n".join(lines)
