"""Reading files: CSV against pandas, and Parquet that exceeds memory. The data is generated."""

import argparse
import io
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from torch_oasis._cli.recipe import Recipe, prepare
from torch_oasis._runtime.comm import Comm
from torch_oasis._tables.files import Files
from torch_oasis._tables.table import Format

from .common import race, report, run_parts

_TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
_LOOPBACK = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


def _numbers(rows: int, columns: int = 12) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).random((rows, columns)).round(6)).add_prefix("c")


def _text(frame: pd.DataFrame) -> bytes:
    pyarrow.csv.write_csv(pa.table(frame), file := io.BytesIO())
    return file.getvalue()


def _text_files() -> Iterator[tuple[str, bytes, dict[str, str]]]:
    """A name, the content, and what pandas must be told of it."""
    small, large = _numbers(94_000), _numbers(940_000)
    yield "94,000 × 12", _text(small), {}
    yield "940,000 × 12", (text := _text(large)), {}
    german = text.replace(b",", b";").replace(b".", b",")
    yield "the same with `;` and decimal commas", german, {"sep": ";", "decimal": ","}
    words = np.resize(["red", "green, dark", "blue"], len(large))
    yield "the same with quoted text and gaps", _text(large.assign(c0=words, c1=large.c1[::2])), {}
    yield "11,300 × 1,000", _text(_numbers(11_300, 1000)), {}
    yield "94,000 × 12, irregular: some rows are empty", _text(small.mask(small.c0 < 0.01)), {}


def _prepare(path: Path) -> None:
    """All that a command does before it computes: detect, parse, check and join the columns."""
    recipe = Recipe(missing="impute", text="encode")
    prepare(Files([path], Format(), 1 << 40), recipe, Comm(), needs_target=False)


def csv(options: argparse.Namespace) -> None:
    """The time to read a CSV file."""

    def rows(path: Path) -> Iterator[list[Any]]:
        for name, text, spelling in _text_files():
            path.write_bytes(text)
            times = race(
                3,
                pandas=partial(pd.read_csv, path, **spelling),
                ours=partial(_prepare, path),
                arrow=partial(pd.read_csv, path, engine="pyarrow", **spelling),
            )
            pandas, ours, arrow = times.values()
            size = round(path.stat().st_size / 1e6)
            yield [name, size, ours, pandas, arrow, ours / min(pandas, arrow)]

    warnings.simplefilter("ignore", UserWarning)  # the notes on gaps
    header = ["file", "MB", "ours", "`read_csv`", '`engine="pyarrow"`', "ours / the faster"]
    versions = f"pandas {pd.__version__}, pyarrow {pa.__version__}"
    note = f"Seconds, best of three; all three use every core. {versions}."
    with tempfile.TemporaryDirectory() as folder:
        report(options.out, "csv", header, rows(Path(folder, "t.csv")), note)


def _write_parts(folder: Path, count: int, height: int = 32_600, width: int = 768) -> None:
    """Parts of 100 MB in one row group, with embeddings that lie around 500 centres."""
    random = np.random.default_rng(0)
    centres = random.standard_normal((500, width), np.float32)
    folder.mkdir()
    for part in range(count):
        x = random.random((height, width), np.float32) + centres[random.integers(500, size=height)]
        offsets = np.arange(height + 1, dtype=np.int32) * width
        table = pa.table({"embedding": pa.ListArray.from_arrays(offsets, x.ravel())})
        pq.write_table(table, folder / f"part-{part}.parquet")
    (folder / "_SUCCESS").touch()


def _watched(command: list[Any]) -> tuple[dict[str, Any], int]:
    """A torchrun's summary, and the most resident memory that any of its ranks had."""
    peak = 0
    with psutil.Popen(command, stdout=subprocess.PIPE) as launcher:
        while launcher.poll() is None:
            for rank in launcher.children():
                with suppress(OSError, IndexError):  # it has just ended
                    status = Path(f"/proc/{rank.pid}/status").read_text()
                    peak = max(peak, 1024 * int(status.split("VmHWM:")[1].split()[0]))
            time.sleep(0.05)
        return json.loads(launcher.stdout.read()), peak


def parquet(options: argparse.Namespace) -> None:
    """The memory of two ranks that select from a folder of Parquet parts. Linux only."""

    def rows(folder: Path) -> Iterator[list[Any]]:
        for count, height in ((2, 500), (40, 32_600)):
            _write_parts(parts := folder / f"{count} parts", count, height)
            flags = [
                "--num-landmarks=200",
                "--memory-limit=1GB",
                "--json",
                "--out",
                folder / "m.pt",
            ]
            command = [*_TORCHRUN, *_LOOPBACK, "-m", "torch_oasis", "select", parts, *flags]
            summary, peak = _watched(command)
            size = sum(path.stat().st_size for path in parts.iterdir())
            yield [summary["rows"], round(size / 1e6), summary["seconds"], round(peak / 1e6)]

    header = ["rows", "MB of Parquet", "seconds", "peak MB of a rank"]
    with tempfile.TemporaryDirectory() as folder:
        report(options.out, "parquet", header, rows(Path(folder)), f"pyarrow {pa.__version__}.")


if __name__ == "__main__":
    run_parts(__doc__, csv, parquet)
