"""The first pass over the rows, which checks every cell and applies the policy on gaps."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data import tile_height
from .._runtime import checks
from .._runtime.precision import HOST
from .._runtime.wording import listing
from .rows import TableRows
from .target import Target

Observer = Callable[[Tensor, Any], None]  # is given each tile, and its rows' numbers


def survey(
    rows: TableRows, target: Target | None = None, observer: Observer | None = None
) -> list[str]:
    """Read every row once, and return the columns that have gaps on any rank.

    Rows that the policy drops are taken out of `rows` and `target`. The schema is told each
    column's largest magnitude, unless it knows that already.
    """
    share = rows.share
    policy = rows.schema.missing
    kept = np.ones(rows.count, bool) if target is None else ~np.isnan(target.values)
    if target is not None and not kept.all() and policy == "error":
        raise ValueError(
            f"{share.place(share.numbers[kept.argmin()])} has no value for the target "
            f"{target.name!r}; pass --missing impute, which drops just the rows without one."
        )
    found = torch.zeros(2, rows.width, dtype=torch.float64, device=HOST)
    gaps, largest = found
    for span, x in rows.tiles(tile_height(4 * rows.entries_per_row)):
        if observer:
            observer(x, share.numbers[span])
        if x.is_sparse:
            if not x.values().isfinite().all():
                _refuse(rows, share.numbers[span], x)
            continue
        top = x.abs().amax(0)
        if top.isnan().any():
            missing = x.isnan()
            top = x.abs().masked_fill_(missing, 0).amax(0)
            gaps += top.new_tensor(missing.numpy().any(0))
            if policy == "drop":
                kept[span] &= ~missing.numpy().any(1)
        if top.isinf().any() or (policy == "error" and gaps.any()):
            _refuse(rows, share.numbers[span], x)
        largest.copy_(largest.maximum(top))
    gaps, largest = share.comm.gather(found[None]).amax(0).tolist()
    used = rows.schema.preparation.columns
    for name, top in zip(used, largest, strict=True):
        if (column := rows.schema.columns.get(name)) and column.largest is None:
            column.largest = top
    names = list(compress(used, gaps))
    _report(rows, share.numbers[~kept], listing(names) if policy == "drop" else "")
    if names and policy == "impute":
        checks.warn(f"Missing values in {listing(names)} are filled in from the training rows.")
    rows.keep(kept)
    if target is not None:
        target.values = target.values[kept]
    return names


def _refuse(rows: TableRows, numbers: Any, x: Tensor) -> None:
    """Name a tile's first infinite cell, or else its first gap."""
    values = x.values() if x.is_sparse else x
    infinite = values.isinf()
    bad = infinite if infinite.any() else values.isnan()
    places = x.indices()[:, bad].T if x.is_sparse else bad.nonzero()
    names = [rows.schema.preparation.columns[i] for i in places[:, 1].unique().tolist()]
    row, column = places[0].tolist()
    where = f"{rows.share.place(numbers[row])}, column {rows.schema.preparation.columns[column]!r}"
    if infinite.any() or x.is_sparse:
        raise ValueError(f"{where}, is not finite; mend it, or pass --na inf in a text file.")
    others = f" (values are missing in {listing(names)})" if len(names) > 1 else ""
    raise ValueError(
        f"{where}, is missing or NaN{others}; pass --missing impute or --missing drop."
    )


def _report(rows: TableRows, dropped: Any, columns: str) -> None:
    share = rows.share
    cause = columns or "the target"
    everyone = share.comm.gather_json([len(dropped), dropped[:1].tolist()])
    count = sum(size for size, _ in everyone)
    if count == share.total:
        raise ValueError(
            f"Every row has a missing value, in {cause}; check --target, --missing and --columns."
        )
    if count:
        first = next(numbers[0] for _, numbers in everyone if numbers)
        checks.warn(
            f"{count} of {share.total} rows are dropped for missing values in {cause}; the "
            f"first is {share.place(first)}."
        )
