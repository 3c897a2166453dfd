"""Opens users' rows: `open_source` for a fit, and `open_input` for a fitted model."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from .._runtime import checks, memory
from .._runtime.devices import move, supported
from .columns import Names
from .convert import as_array, as_named_array, as_tensor, flattened, holds_arrays
from .derived import DerivedRows
from .loaders import ReadOrder
from .rows import Rows, in_memory, tile_height
from .stream import Batch, batches_of, first_pass, is_stream


class Arrangement(NamedTuple):
    """How the user's rows were arranged, so that results can be arranged alike."""

    leading: tuple[int, ...] | None = None  # the dimensions before the features; None for a matrix
    dtype: torch.dtype | None = None  # that of a floating-point tensor

    def shaped(self, result: Tensor) -> Tensor:
        """`(n, *)` results, with the input's leading dimensions in place of n."""
        if self.leading is None:
            return result
        return result.reshape((*self.leading, *result.shape[1:]))

    def restore(self, result: Tensor) -> Tensor:
        """`shaped`, and in the precision of an input that was a floating-point tensor."""
        if self.dtype not in (None, result.dtype) and result.is_floating_point():
            result = result.to(self.dtype)
        return self.shaped(result)


class Input(NamedTuple):
    """What a fitted model is called on."""

    source: Tensor | Rows  # a matrix that autograd can follow, or else tiles
    arrangement: Arrangement

    @property
    def rows(self) -> Rows:
        """The source as tiles, without gradients."""
        return in_memory(self.source) if isinstance(self.source, Tensor) else self.source


class Source(NamedTuple):
    """Opened rows, with what is needed to line up targets with them."""

    rows: Rows
    arrangement: Arrangement = Arrangement()
    names: Names = None
    leading: tuple[int, ...] = ()  # the dimensions that were joined to make the rows
    labels: Sequence[Any] = ()  # the second item of each batch, with one entry a row
    order: ReadOrder | None = None


def open_input(
    x: Any, width: int, device: torch.device, names: Names = None, *, finite: bool = False
) -> Input:
    """Take for a fitted model whatever a fit takes, and refuse what it refuses.

    The rows arrive on `device`, in a floating dtype that it has.

    Args:
        x: Rows in any form. An `Input` passes through.
        names: The fitted columns, which those of a table are matched to.
        finite: Refuse NaN and inf in a tensor too, which takes a read from its device and so has
            no place in a training step. All other sources are always checked, as they are read.
    """
    if isinstance(x, Input):
        return x
    if not isinstance(x, Tensor):
        rows, arrangement, *_ = open_source(x, width, names, device)
        checks.width(rows.width, width)
        return Input(_FiniteRows(rows, device), arrangement)
    plain = x.layout == torch.strided and x.is_floating_point()
    matrix = flattened(x if plain else as_tensor(x), width)
    checks.width(matrix.shape[1], width)
    if matrix.device != device:
        matrix = move(matrix, device)
    if finite:
        require_finite(matrix, "The data")
    return Input(matrix, _arrangement(x, x, matrix))


def open_source(
    data: Any,
    width: int | None,
    names: Names = None,
    device: torch.device | None = None,
    memory_limit: int | None = None,
    *,
    labelled: bool = False,
) -> Source:
    """The rows of any source, with their values unchecked.

    Args:
        device: Where the rows will be worked on, and so whose memory `memory_limit` is about.
        labelled: Whether to keep the second item of `(x, y)` batches.
    """
    if isinstance(data, Input):
        return Source(data.rows, data.arrangement, names, data.arrangement.leading or ())
    if isinstance(data, Rows):
        return Source(data, names=names)
    if type(data) is TensorDataset:
        x, *rest = data.tensors
        leading = tuple(x.shape[:-1])
        labels = [per_row(loaded(y), leading) for y in rest[:1] if labelled]
        return Source(
            in_memory(flattened(as_array(x), width)), Arrangement(), names, leading, labels
        )
    if is_stream(data):
        return _open_stream(data, width, names, device, memory_limit, labelled)
    array, names = as_named_array(data, names)
    matrix = flattened(array, width, batches=holds_arrays(data))
    return Source(
        in_memory(matrix), _arrangement(data, array, matrix), names, tuple(array.shape[:-1])
    )


def as_rows(data: Any) -> Rows:
    """The rows of any source, unchecked."""
    return open_source(data, None).rows


def loaded(values: Any, name: str = "targets") -> Any:
    """A dense copy in memory, with at least one dimension."""
    single = isinstance(values, numbers.Number) or getattr(values, "shape", None) == ()
    array = as_array([values] if single and not isinstance(values, Tensor) else values, name)
    if isinstance(array, Tensor):
        return torch.atleast_1d(array.detach().to_dense().clone())
    return np.array(array[...])


def per_row(array: Any, leading: tuple[int, ...]) -> Any:
    """An array with its first dimensions joined, if they are the rows' `leading` ones."""
    if not leading or tuple(array.shape[: len(leading)]) != leading:
        return array
    return array.reshape(math.prod(leading), *array.shape[len(leading) :])


def require_finite(matrix: Tensor, name: str) -> None:
    """Refuse NaN and inf in a matrix, saying where."""
    if not _is_finite(matrix):
        raise bad_value(in_memory(matrix), name)


def bad_value(rows: Rows, name: str) -> ValueError:
    """The error that locates the first NaN or inf."""
    for span, x in rows.tiles(tile_height(rows.entries_per_row)):
        values = x.values() if x.is_sparse else x
        if len(bad := (~values.isfinite()).nonzero()):
            row, column = (x.indices()[:, bad[0, 0]] if x.is_sparse else bad[0]).tolist()
            value = float(values[tuple(bad[0])])
            return ValueError(
                f"{name} has {'NaN' if math.isnan(value) else value} at row {span.start + row}, "
                f"column {column}; drop that row or fill in the value."
            )
    return ValueError(f"{name} is so large that its squares overflow; rescale it.")


class _FiniteRows(DerivedRows):
    """Rows that are checked as they are read, which spares a pass over them."""

    def __init__(self, rows: Rows, device: torch.device) -> None:
        super().__init__(rows)
        self.dtype = supported(rows.dtype, device)
        self.device = device

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self._checked(x)) for span, x in self.source.tiles(height))

    def take(self, positions: Tensor) -> Tensor:
        return self._checked(self.source.take(positions))

    def _checked(self, x: Tensor) -> Tensor:
        if not _is_finite(x):
            raise bad_value(self.source, "The data")
        return move(x, self.device, self.dtype)


def _is_finite(matrix: Tensor) -> bool:
    values = (matrix.values() if matrix.is_sparse else matrix).detach()
    # A sum is many times cheaper than a mask, but may overflow.
    return bool(values.sum().isfinite() or values.isfinite().all())


def _arrangement(data: Any, array: Any, matrix: Any) -> Arrangement:
    as_given = len(array.shape) == 2 or (len(array.shape) == 1 and matrix.shape[0] == 0)
    floating = isinstance(data, Tensor) and data.is_floating_point()
    dtype = supported(data.dtype, matrix.device) if floating else None
    return Arrangement(None if as_given else tuple(array.shape[:-1]), dtype)


def _open_stream(
    data: Any,
    width: int | None,
    names: Names,
    device: torch.device | None,
    memory_limit: int | None,
    labelled: bool,
) -> Source:
    def room(place: torch.device) -> int:
        if memory_limit and (device is None or device.type == place.type):
            return memory_limit // 4
        return memory.default_limit(place) // 4

    def observe(batch: Batch) -> None:
        item_shapes.add(batch.leading[1:])
        if labelled and batch.y is not None:
            labels.append(per_row(loaded(batch.y), batch.leading))

    labels: list[Any] = []
    item_shapes: set[tuple[int, ...]] = set()
    batches, order = batches_of(data)
    rows, names = first_pass(batches, width, names, room, observe)
    item = item_shapes.pop() if len(item_shapes) == 1 else ()
    return Source(rows, Arrangement(), names, (rows.count // math.prod(item), *item), labels, order)
