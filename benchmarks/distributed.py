"""Selection across ranks and beyond memory, and a cost model fitted to the measurements."""

import argparse
import math
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_oasis import kernels, select_landmarks
from torch_oasis._selection.plan import Tuning

from . import datasets
from .common import in_fresh_process, peak_memory, race, report, run_parts, timed
from .speed import workload

WIDTH, LANDMARKS = 16, 500
LATENCY, BANDWIDTH = 50e-6, 1.25e9  # the projection's network: seconds a hop, bytes a second


def on_ranks(size: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Rank 0's result of a function that runs on single-thread ranks."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(size, get_context("spawn")) as pool,
    ):
        calls = [
            pool.submit(_rank, f"{folder}/store", rank, size, function, arguments)
            for rank in range(size)
        ]
        return [call.result() for call in calls][0]  # noqa: RUF015


def _rank(store: str, rank: int, size: int, function: Callable[..., Any], arguments: Any) -> Any:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=size, rank=rank)
    try:
        return function(*arguments)
    finally:
        dist.destroy_process_group()


def _select(x: Any, m: int, **settings: Any) -> Any:
    rank, size = dist.get_rank(), dist.get_world_size()
    dist.barrier()
    own = x[len(x) * rank // size : len(x) * (rank + 1) // size]
    return select_landmarks(own, m, group=dist.group.WORLD, **settings)


def _traffic(x: Any, m: int) -> tuple[int, int, int, int]:
    """Collectives, rounds, and the bytes that one rank contributes: in all, and at most at once."""
    sent: list[tuple[str, int]] = []

    def counted(name: str, real: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        sent.append((name, next(a.nbytes for a in arguments if isinstance(a, Tensor))))
        return real(*arguments, **keywords)

    for name in ("all_gather", "all_reduce", "broadcast"):
        setattr(dist, name, partial(counted, name, getattr(dist, name)))
    _select(x, m)
    sizes = [size for _, size in sent]
    return len(sent), sum(name == "broadcast" for name, _ in sent), sum(sizes), max(sizes)


def _mnist_traffic(folder: Path, n: int) -> Any:
    return _traffic(datasets.labelled(folder, "mnist_train", n)[0], 1000)


def _normal_traffic(path: Path, n: int) -> Any:
    return _traffic(np.load(path, mmap_mode="r")[:n], LANDMARKS)


def _seconds(path: Path, n: int, repeats: int, memory_limit: int | None = None) -> float:
    x = np.load(path, mmap_mode="r")[:n]
    return race(repeats, run=partial(_select, x, LANDMARKS, memory_limit=memory_limit))["run"]


def _beyond_memory(path: Path, n: int) -> tuple[float, int]:
    x = np.load(path, mmap_mode="r")[:n]
    select_landmarks(x[:5000], 50)
    seconds, (_, peak) = timed(
        peak_memory, partial(select_landmarks, x, LANDMARKS, memory_limit=2 * 10**9)
    )
    return seconds, peak


def projection(per_row: float, serial: float, rounds: Callable[[float], float]) -> list[list[Any]]:
    """Time and traffic from the measured rates, with ring gathers on the stated network."""
    rows = []
    for n in (1e8, 1e9):
        for ranks in (8, 64, 512):
            count = rounds(n)
            even = Tuning.pool / ranks
            proposed = ranks * math.ceil(even + 2 * math.sqrt(even))
            gathered = proposed * 8 * (2 + WIDTH + LANDMARKS / 2)
            traffic = count * (gathered + 8 * Tuning.pool**2)
            terms = {
                "arithmetic": per_row * n / ranks,
                "latency": count * LATENCY * (2 * (ranks - 1) + math.log2(ranks)),
                "bandwidth": traffic / BANDWIDTH,
                "deciding rank": serial,
            }
            rows.append(
                [
                    f"{n:.0e}",
                    ranks,
                    sum(terms.values()),
                    *terms.values(),
                    traffic / 1e6,
                    max(terms, key=terms.__getitem__),
                ]
            )
    return rows


def _seconds_on_real_rows(folder: Path, name: str, m: int) -> float:
    x, gamma = workload(folder, name)
    return race(2, run=partial(_select, x, m, kernel=kernels.Gaussian(gamma=gamma)))["run"]


def ranks(arguments: argparse.Namespace) -> None:
    """Two ranks against one, in turns."""

    def row(name: str, n: int, m: int) -> list[Any]:
        job = (_seconds_on_real_rows, arguments.data, name, m)
        one, two = np.min([[on_ranks(size, *job) for size in (1, 2)] for _ in range(2)], 0)
        return [name, n, m, one, two, two / one]

    rows = (row(*each) for each in (("MNIST", 50_000, 1000), ("moons", 10**6, 450)))
    report(arguments.out, "ranks", ["data", "n", "m", "one rank s", "two ranks s", "ratio"], rows)


def scaling(arguments: argparse.Namespace) -> None:
    """Traffic and time as the rows grow, and a projection from them."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.npy")
        np.save(path, np.random.default_rng(0).standard_normal((10**7, WIDTH)))
        counts = [
            ["MNIST", n, 1000, *on_ranks(2, _mnist_traffic, arguments.data, n)]
            for n in (12_500, 50_000)
        ]
        counts += [
            ["normal", n, LANDMARKS, *on_ranks(2, _normal_traffic, path, n)]
            for n in (10**4, 10**5, 10**6)
        ]
        header = [
            "data",
            "n",
            "m",
            "collectives",
            "rounds",
            "MB sent by a rank",
            "largest message MB",
        ]
        report(
            arguments.out,
            "traffic",
            header,
            [[*row[:5], row[5] / 1e6, row[6] / 1e6] for row in counts],
        )

        runs = {n: in_fresh_process(_beyond_memory, path, n) for n in (10**6, 10**7)}
        rows = [
            [n, 8 * n * LANDMARKS / 1e9, peak / 1e9, s, s / runs[10**6][0]]
            for n, (s, peak) in runs.items()
        ]
        header = [
            "rows",
            "factor GB",
            "peak anonymous GB, whole process",
            "seconds",
            "relative time",
        ]
        report(arguments.out, "beyond_memory", header, rows)

        per_row = runs[10**7][0] * torch.get_num_threads() / 10**7
        serial = on_ranks(1, _seconds, path, 2000, 3)
    slope, intercept = np.polyfit(
        *zip(*((math.log10(row[1]), row[4]) for row in counts[2:]), strict=True), 1
    )
    rows = projection(per_row, serial, lambda n: min(intercept + slope * math.log10(n), LANDMARKS))
    header = [
        "rows",
        "ranks",
        "projected s",
        "arithmetic s",
        "latency s",
        "bandwidth s",
        "deciding rank s",
        "MB received by a rank",
        "limit",
    ]
    note = (
        f"A projection. Fitted: {1e6 * per_row:.1f} µs of one core for each row; "
        f"{intercept:.0f} + {slope:.1f} log₁₀ n rounds."
    )
    report(arguments.out, "projection", header, rows, note)


if __name__ == "__main__":
    run_parts(__doc__, ranks, scaling)
