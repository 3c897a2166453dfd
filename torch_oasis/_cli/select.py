"""`torch-oasis select`: from files to a saved layer, alone or under torchrun."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._layer import Data, NystromFeatures
from .._layer.compute import select_for
from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.install import install
from .._runtime.module import describe
from .._selection.result import Selection
from .._selection.rules import RULES
from ..kernels._names import NAMED, named_kernel
from . import learning, picture, report, task
from .checkpoint import Checkpoint
from .digest import Digest, of_entries
from .recipe import Prepared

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
    learning.add_flags(parser, "not a feature; --method supervised predicts it")
    add = parser.add_argument
    add("--num-landmarks", type=int, required=True, metavar="M", help="the most to choose")
    add("--indices", action="store_true", help="print the chosen row numbers, counted from 0")
    add("--plot", type=Path, metavar="PICTURE", help="draw the residuals to a .png, .svg or .pdf")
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
    return parser


def run(options: argparse.Namespace) -> None:
    """Select, resuming from a checkpoint if there is one."""
    with learning.begin(options, options.plot) as work:
        comm = work.comm
        figure = picture.blank_figure(options.plot) if options.plot and not comm.rank else None
        kernel = named_kernel(options.kernel, bandwidth=options.bandwidth, gamma=options.gamma)
        digest = Digest()
        data = work.read(needs_target=RULES[options.method].needs_targets, observer=digest.add)
        rows = data.rows
        target = data.target
        targets = None
        if target is not None:
            targets = (
                target.values.astype(np.int64) if task.may_be_classes(target) else target.values
            )
            digest.value += of_entries(targets, data.share.numbers, rows.width)
        settings = ("method", "tol", "trace_tol", "time_limit", "seed", "memory_limit")
        layer = NystromFeatures(
            rows.width,
            options.num_landmarks,
            kernel,
            device=work.device,
            dtype=torch.float64 if options.float64 else rows.dtype,
            **{name: getattr(options, name) for name in settings},
        )
        checkpoint = _checkpoint(options, layer, sum(comm.gather_json(digest.value)) % 2**64, comm)
        selection, total = _fit(layer, data, targets, checkpoint, comm)
        if comm.rank:
            return
        work.save(layer, data)
        checkpoint.path.unlink(missing_ok=True)
        if figure is not None:
            picture.draw(figure, selection, options.plot)
        summary: dict[str, Any] = {"rows": total, "features": rows.width}
        summary |= _figures(selection) | {"seconds": work.seconds()}
        if options.indices:
            are_rows = selection.indices is not None
            summary["indices"] = layer.indices[: layer.rank].tolist() if are_rows else None
        report.show(summary, options.out, options.json)


def _figures(selection: Selection) -> dict[str, Any]:
    bandwidth = getattr(selection.kernel, "bandwidth", None)
    return {
        "bandwidth": None if bandwidth is None else float(bandwidth),
        "rank": selection.rank,
        "stop_reason": selection.stop_reason,
        "max_residual": float(selection.max_residuals[-1]) if selection.rank else 0.0,
        "trace_error": float(selection.trace_errors[-1]) if selection.rank else 0.0,
    }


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
    layer: NystromFeatures, data: Prepared, targets: Any, checkpoint: Checkpoint, comm: Comm
) -> tuple[Selection, int]:
    """Fit the layer, and return its selection and the number of rows on all ranks."""
    if start := checkpoint.read():
        checks.warn(f"Resuming from the {len(start)} landmarks in {checkpoint.path}.")
    options = replace(layer._options, start=start)
    shard = layer._open_for(Data(data.rows, targets), comm, options)
    observer = checkpoint.write if RULES[options.method].picks_rows else None
    fit = select_for(layer, shard, options, observer=observer)
    chosen = fit.selection.indices
    if chosen is not None:  # count rows as the files do, dropped ones included
        numbers = torch.from_numpy(data.share.numbers).to(chosen.device)
        fit.state["indices"][: len(chosen)] = shard.look_up(chosen, numbers.__getitem__)
    install(layer, fit.state, comm)
    return fit.selection, shard.total
