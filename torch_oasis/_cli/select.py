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

from .._layer.features import NystromFeatures
from .._runtime import checks
from .._runtime.comm import Comm, Group, LostContact
from .._runtime.module import describe
from .._runtime.session import session
from .._selection.result import Selection
from .._selection.rules import RULES
from .._tables.digest import of_entries
from .._tables.preparation import Preparation
from .._tables.rows import TableRows
from ..kernels._names import NAMED, named_kernel
from . import files, report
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
        _ranks(device, checks.count("--timeout", options.timeout)) as group,
        session(group) as comm,
    ):
        if comm.rank:
            warnings.simplefilter("ignore", UserWarning)  # the first rank gives the same notes
        else:
            files.check_outputs([options.out, options.plot], options.files)
        figure = report.blank_figure(options.plot) if options.plot and not comm.rank else None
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
        checkpoint = _checkpoint(options, layer, digest, comm)
        selection, total = _fit(layer, rows, targets, checkpoint, comm)
        if comm.rank:
            return
        layer._save(
            options.out,
            preparation=asdict(preparation) | {"alters_values": preparation.alters_values},
            spelling={"na": options.na, "decimal": options.decimal},
        )
        checkpoint.path.unlink(missing_ok=True)
        if figure is not None:
            report.draw(figure, selection, options.plot)
        summary = report.summary(selection, total, rows.width, time.perf_counter() - started)
        if options.indices:
            are_rows = selection.indices is not None
            summary["indices"] = layer.indices[: layer.rank].tolist() if are_rows else None
        print(json.dumps(summary) if options.json else report.readable(summary, options.out))


def _checkpoint(
    options: argparse.Namespace, layer: NystromFeatures, digest: int, comm: Comm
) -> Checkpoint:
    identity = describe(layer) | {
        "data": digest,
        "precision": str(layer.landmarks.dtype),
        "standardize": options.standardize,
        "missing": options.missing,
        "time_limit": None,  # a resumed run may be given another
    }
    comm.agree(**identity)
    return Checkpoint(options.out.with_name(f"{options.out.name}.checkpoint"), identity, comm)


def _fit(
    layer: NystromFeatures, rows: TableRows, targets: Any, checkpoint: Checkpoint, comm: Comm
) -> tuple[Selection, int]:
    """Fit the layer, and return its selection and the number of rows on all ranks."""
    if start := checkpoint.read():
        checks.warn(f"Resuming from the {len(start)} landmarks in {checkpoint.path}.")
    job = layer._job(rows, targets, comm, replace(layer._options, start=start))
    resumable = RULES[job.options.method].picks_rows
    selection = job.select(observer=checkpoint.write if resumable else None).selection
    layer._install(selection, comm)
    if selection.indices is not None:  # count rows as the files do, dropped ones included
        numbers = torch.from_numpy(rows.numbers).to(selection.indices.device)
        layer.indices[: layer.rank] = job.shard.look_up(selection.indices, numbers.__getitem__)
    return selection, job.shard.total


@contextmanager
def _ranks(device: torch.device, timeout: int) -> Iterator[Group]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield None
        return
    backend = "nccl" if device.type == "cuda" else "gloo"
    try:
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    except dist.DistError as error:
        raise LostContact(
            f"The ranks did not all meet within {timeout} s; check that each one was started and "
            f"can reach the first, or raise --timeout. ({error})"
        ) from error
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _prepare(options: argparse.Namespace, comm: Comm) -> tuple[TableRows, Preparation, Any, int]:
    tables = files.read_tables(options.files, options)
    first = tables[0]
    target = None if options.target is None else first.target(options.target)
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
        digest += of_entries(targets, rows.numbers, rows.width)
    if options.standardize:
        rows.standardize()
    return rows, preparation, targets, sum(comm.gather_json(digest)) % 2**64
