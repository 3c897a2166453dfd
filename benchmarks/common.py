"""Timing, and the reports that the docs include."""

import argparse
import math
import multiprocessing
import re
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

from torch_oasis._runtime.storage import atomic_write

from . import machine

DOCS = Path(__file__).parents[1] / "docs"
# Where a page says, once, what its tables were measured on.
_MACHINE = re.compile(r"(?<=<!-- machine -->).*?(?=<!-- end -->)")


def options(description: str | None, parts: Sequence[str] = ()) -> argparse.Namespace:
    """The flags that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="the folder of data sets")
    parser.add_argument("--out", type=Path, default=DOCS, help="the docs to update")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    (arguments.out / "images").mkdir(parents=True, exist_ok=True)
    print(f"{machine.description()}\n", flush=True)
    _is_unfair()  # said now, before the time is spent
    return arguments


def run_parts(description: str | None, *parts: Callable[[argparse.Namespace], None]) -> None:
    """Run the functions that `--only` names, or all of them."""
    arguments = options(description, [part.__name__ for part in parts])
    for part in parts:
        if part.__name__ in arguments.only:
            part(arguments)


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    started = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - started, result


def race(repeats: int, **entrants: Callable[[], Any]) -> dict[str, float]:
    """Each entrant's best time. They take turns, so that a slow spell hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(repeats):
        for name, entrant in entrants.items():
            time.sleep(0.15)  # lets the last entrant's BLAS threads stop spinning
            times[name].append(timed(entrant)[0])
    return {name: min(each, default=math.inf) for name, each in times.items()}


def report(
    folder: Path, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], note: str = ""
) -> None:
    """Print a table as its rows arrive, and put it between its markers in the docs."""
    lines = []
    for row in chain([header, ["---"] * len(header)], rows):
        lines.append("| " + " | ".join(map(_cell, row)) + " |")
        print(lines[-1], flush=True)
    print(f"\n{note}\n")
    if _is_unfair():
        return
    opening, closing = f"<!-- table: {name} -->", "<!-- end -->"
    for page in folder.rglob("*.md"):
        before, found, rest = page.read_text().partition(opening)
        if found:
            footer = [f"<small>{note}</small>"] if note else []
            table = "\n".join([opening, "", *lines, "", *footer, closing])
            text = before + table + rest.partition(closing)[2]
            with atomic_write(page) as file:
                file.write(_MACHINE.sub(lambda _: machine.description(), text).encode())


def _is_unfair() -> bool:
    if handicaps := machine.handicaps():
        print(f"No table is written, since NumPy is held back: {'; '.join(handicaps)}.\n")
    return bool(handicaps)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return (
            f"{value:.2e}"
            if 0 < abs(value) < 0.01
            else f"{value:,.0f}"
            if value >= 100
            else f"{value:.3g}"
        )
    return f"{value:,}" if isinstance(value, int) else "–" if value is None else str(value)


def anonymous_memory() -> int:
    """This process's resident bytes that no file backs. Linux only."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["RssAnon"].split()[0])


def peak_memory(function: Callable[[], Any]) -> tuple[int, int]:
    """The anonymous memory before a call and at its peak, sampled every 2 ms."""
    seen, done = [anonymous_memory()], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            seen.append(anonymous_memory())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = function()
        seen.append(anonymous_memory())
        del result
    finally:
        done.set()
        watcher.join()
    return seen[0], max(seen)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where no earlier allocation can hide its memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
