"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(wanted: bool | None, total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yields a function to tell how much is done. With None, only long runs on a terminal show."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if wanted is None else wanted):
        yield lambda done: None
        return
    from tqdm import tqdm  # comes with Lightning; imported late, as it is slow to load

    with tqdm(total=total, desc=label, delay=0 if wanted else 2) as bar:
        yield lambda done: bar.update(done - bar.n)
