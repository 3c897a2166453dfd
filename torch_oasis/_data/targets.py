"""Targets, sample weights and groups: converted as rows are, lined up with them, and checked."""

import hashlib
import numbers
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._runtime.comm import Comm
from .._runtime.devices import move, supported
from .._runtime.precision import HOST, widest
from .convert import float_dtype, from_numpy, holds_arrays
from .inputs import Source, loaded, per_row
from .stream import batches_of, is_stream, items_of

# The targets that a fit needs. "multilabel" takes labels, or an `(n, classes)` matrix of 0 and 1.
# With "either", integers are taken as by "multilabel", and floats are values.
Needs = Literal["labels", "multilabel", "values", "either"] | None

_EXACT_IN_FLOAT32 = 2**24
_BEYOND_INT64 = 2**63


def join_targets(
    targets: Any, needs: Needs, source: Source, device: torch.device, comm: Comm
) -> tuple[Tensor, torch.dtype]:
    """This rank's targets, and the floating dtype that keeps the precision of all ranks' targets.

    An empty shard takes their form from the other ranks.
    """
    own = None
    if source.rows.count:
        if targets is None and not source.labels:
            raise ValueError("This fit needs targets; pass them, or a loader of (x, y) batches.")
        targets = _lined_up(targets, source, "targets")
        real = needs == "values" or (needs == "either" and targets.is_floating_point())
        targets = targets if real else _as_labels(targets, several=needs != "labels")
        own = [_is_double(targets), "values" if real else "labels", *targets.shape[1:]]
    filled = {rank: each for rank, each in enumerate(comm.gather_json(own)) if each}
    kind, *shape = comm.common("targets", {rank: each[1:] for rank, each in filled.items()})
    double = any(each[0] for each in filled.values())
    if not source.rows.count:
        targets = torch.zeros(0, *shape, device=HOST)
    targets = move(targets, device, widest(device) if kind == "values" else torch.int64)
    return targets, supported(torch.float64 if double else torch.float32, device)


def join_weights(
    weights: Any, name: str, source: Source, device: torch.device, comm: Comm
) -> Tensor:
    """This rank's `(n,)` sample weights. An empty shard need not give any."""
    weights = (
        _as_weights(weights, name, source) if source.rows.count else torch.zeros(0, device=HOST)
    )
    if not any(positive for (positive,) in comm.exchange([bool(weights.any())])):
        raise ValueError(f"{name} is zero for every row; give some row a positive weight.")
    return move(weights, device, widest(device))


def join_groups(groups: Any, source: Source, device: torch.device) -> Tensor:
    """This rank's `(n,)` group labels as int64. Equal labels give equal numbers on all ranks."""
    if not source.rows.count:
        return torch.zeros(0, dtype=torch.int64, device=device)
    labels = np.asarray(groups.detach().to(HOST) if isinstance(groups, Tensor) else groups)
    if labels.dtype.kind not in "biu":
        cells = labels.ravel().tolist()
        codes = {label: _group_code(label) for label in set(cells)}
        labels = np.array([codes[label] for label in cells], np.int64).reshape(labels.shape)
    lined_up = _lined_up(labels.astype(np.int64), source, "groups")
    if lined_up.numel() != len(lined_up):
        raise ValueError(f"groups has shape {labels.shape}; pass one label for each row.")
    return lined_up.reshape(-1).to(device)


def _group_code(label: Any) -> int:
    if label is None or str(label) in ("NaT", "<NA>") or label != label:
        raise ValueError("groups has a gap; give each such row a label, or one of its own.")
    if isinstance(label, int | float) and abs(label) < _BEYOND_INT64 and label % 1 == 0:
        return int(label)
    digest = hashlib.blake2b(str(label).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def _as_weights(given: Any, name: str, source: Source) -> Tensor:
    if isinstance(given, numbers.Real):
        given = np.full(source.rows.count, given)
        source = Source(source.rows)
    weights = _lined_up(given, source, name)
    if weights.numel() != len(weights):
        raise ValueError(f"{name} has shape {tuple(weights.shape)}; pass one number for each row.")
    if len(negative := (weights < 0).nonzero()):
        raise ValueError(
            f"{name} is negative at row {int(negative[0, 0])}; pass weights of 0 or more."
        )
    return weights.reshape(-1)


def _lined_up(values: Any, source: Source, name: str) -> Tensor:
    """Finite values, one entry or one row of them for each row of data."""
    count = source.rows.count
    if values is None:
        tensor = _joined(source.labels)
    else:
        tensor = _as_read(_gathered(values, count, name), source, name)
    if tensor.ndim not in (1, 2) or len(tensor) != count or not tensor.numel():
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but the data has {count} rows; "
            "pass one label, value or row of values for each."
        )
    if not tensor.isfinite().all():
        row = int((~tensor.isfinite()).nonzero()[0, 0])
        raise ValueError(f"{name} has NaN or inf at row {row}; drop that row or fill it in.")
    return tensor


def _gathered(values: Any, count: int, name: str) -> Tensor:
    """One tensor from an array, a table, a stream or a list of batches."""
    if is_stream(values):
        batches, order = batches_of(values)
        if order is not None and order.random:
            raise ValueError(
                f"{name} come from a loader that draws at random, so they cannot be lined up with "
                "the rows; pass one loader of (x, y) batches."
            )
        return _joined([loaded(x, name) for x, _ in items_of(batches)])
    parts = values if holds_arrays(values) and len(values) != count else [values]
    return _joined([loaded(part, name) for part in parts])


def _joined(arrays: Sequence[Any]) -> Tensor:
    """Integers become int64 if it holds them, and floats keep their precision."""
    tensors = []
    for array in arrays:
        if isinstance(array, Tensor):
            tensors.append(array if array.is_floating_point() else array.long())
        elif array.dtype.kind == "f" or int(array.max(initial=0)) >= _BEYOND_INT64:
            tensors.append(from_numpy(array, float_dtype(array)))
        else:
            tensors.append(torch.from_numpy(array.astype(np.int64)))
    if len(tensors) == 1:
        return tensors[0]
    return torch.cat(tensors) if tensors else torch.zeros(0, device=HOST)


def _as_read(values: Tensor, source: Source, name: str) -> Tensor:
    """The values of the rows that were read, in their order."""
    order = source.order
    if order is not None:
        whole = order.positions is not None and len(values) == order.size
        if whole and (order.random or len(order.positions) != order.size):
            values = values[torch.from_numpy(order.positions)]
        elif whole or order.random:
            raise ValueError(
                f"The loader's sampler reorders the rows, so {name} cannot be lined up with them; "
                "let the loader yield (x, y) batches, or pass its dataset in its place."
            )
    return per_row(values, source.leading)


def _as_labels(targets: Tensor, several: bool) -> Tensor:
    if targets.is_floating_point() and (targets != targets.round()).any():
        raise ValueError("Class labels must be whole numbers; for real values, use regression.")
    if targets.is_floating_point() and float(targets.abs().max()) >= _BEYOND_INT64:
        raise ValueError(
            "Class labels must fit in int64; number them, as by "
            "numpy.unique(labels, return_inverse=True)."
        )
    if targets.ndim == 1 or targets.shape[1] == 1:
        return targets.reshape(-1)
    if several and ((targets == 0) | (targets == 1)).all():
        return targets
    matrix = ", or a matrix of 0 and 1 with a column for each class" if several else ""
    raise ValueError(
        f"Class labels have shape {tuple(targets.shape)}; pass one for each row{matrix}. "
        "For a regression on several targets, pass floats."
    )


def _is_double(targets: Tensor) -> bool:
    if targets.is_floating_point():
        return targets.dtype == torch.float64
    return bool(targets.abs().max() > _EXACT_IN_FLOAT32)
