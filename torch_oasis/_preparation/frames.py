"""The preparation of pandas and polars frames, and of arrays. Neither library is imported."""

import datetime
import re
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

from .._data import Rows, in_memory
from .._runtime.comm import Comm
from .._runtime.wording import quoted
from .categories import Matcher, normal, spelt
from .features import Preparation, PreparedRows
from .learn import common_levels, learn_defaults

_LARGEST_ARRAY = 1 << 28  # bytes of features; more are computed a tile at a time
_DAY = np.timedelta64(1, "D")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d\S*)?")


class _Column(NamedTuple):
    """Floats with NaN for a gap, or else each row's place among `distinct`, with -1 for a gap."""

    values: Any
    distinct: list[Any] | None = None
    kind: str | None = None  # "numbers", "dates" or "text", if the column's type tells


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas or polars frame that `prepare` reads a column at a time."""
    if hasattr(data, "iloc"):
        return data.ndim == 2 and not hasattr(data, "sparse")
    return hasattr(data, "get_columns")


def prepare(data: Any) -> tuple[Preparation, Any]:
    """Learn a preparation from a frame, an array of floats or a sparse matrix, and apply it.

    Returns:
        The preparation, and the finite features: an array, or `Rows` if they are large.
    """
    names = list(map(str, data.columns if is_frame(data) else range(data.shape[1])))
    if len(set(names)) < len(names):
        names = [f"{name} ({place})" for place, name in enumerate(names)]
    preparation = Preparation(names)
    if hasattr(data, "tocsr"):
        return preparation, _checked_sparse(data)
    if is_frame(data):
        columns = _columns(data)
        for name, column in zip(names, columns, strict=True):
            _learn_kind(preparation, name, column)
        data = _coded(preparation, columns)
    learn_defaults(preparation, in_memory(data), Comm())
    if not preparation.owners:
        raise ValueError("Every column is empty or an identifier; pass columns to learn from.")
    return preparation, _features(preparation, data)


def prepare_again(preparation: Preparation, data: Any) -> Any:
    """The features of new rows, whose columns are those of the training data, in order."""
    if hasattr(data, "tocsr") and preparation.is_identity:
        return _checked_sparse(data)
    if hasattr(data, "tocsr"):
        data = data.toarray()
    if is_frame(data) or preparation.levels or data.dtype.kind != "f":
        data = _coded(preparation, _columns(data))
    return _features(preparation, data)


def _checked_sparse(matrix: Any) -> Any:
    if np.isnan(matrix.data).any():
        raise ValueError("A sparse matrix cannot hold NaN; fill its gaps, or pass a dense array.")
    return matrix


def _features(preparation: Preparation, coded: Any) -> Any:
    if preparation.is_identity and not np.isnan(coded.sum()):
        return coded
    rows: Rows = PreparedRows(in_memory(coded), preparation)
    if rows.count * rows.width * rows.dtype.itemsize > _LARGEST_ARRAY:
        return rows
    return rows.take(torch.arange(rows.count, device=rows.device)).numpy()


def _learn_kind(preparation: Preparation, name: str, column: _Column) -> None:
    kind = column.kind
    for candidate, convert in (("numbers", float), ("dates", _days)):
        if kind is None and column.distinct:
            with suppress(TypeError, ValueError):
                list(map(convert, column.distinct))
                kind = candidate
    if kind == "dates":
        preparation.dates.append(name)
    elif kind != "numbers":
        counts: Counter[str] = Counter()
        rows = np.bincount(column.values + 1)[1:].tolist()
        for value, count in zip(column.distinct or (), rows, strict=False):
            if np.ndim(value):
                raise _nested(name)
            counts[normal(spelt(value))] += count
        preparation.levels[name] = common_levels(+counts)


def _coded(preparation: Preparation, columns: list[_Column]) -> Any:
    if not columns or not len(columns[0].values):
        raise ValueError("The frame is empty; pass at least one row and one column.")
    narrow = all(column.values.dtype == np.float32 for column in columns)
    coded = np.empty((len(columns[0].values), len(columns)), np.float32 if narrow else np.float64)
    for place, (name, column) in enumerate(zip(preparation.columns, columns, strict=True)):
        coded[:, place] = values = _values(preparation, name, column)
        if np.isinf(values).any():
            raise ValueError(f"Column {quoted(name)} contains infinity; replace it with NaN.")
    return coded


def _values(preparation: Preparation, name: str, column: _Column) -> Any:
    """One column in coded form."""
    if name in preparation.levels:
        codes, distinct = column[:2] if column.distinct is not None else _factorised(column.values)
        numbers = Matcher(preparation.levels[name])([spelt(each) for each in distinct or ()])
        return np.append(numbers, np.nan)[codes]
    kind = "dates" if name in preparation.dates else "numbers"
    problem = f"Column {quoted(name)} held {kind} in training, and must hold {kind} here"
    if column.distinct is None:
        if column.kind != kind and not np.isnan(column.values).all():
            raise ValueError(f"{problem}; it holds {column.kind}.")
        return column.values
    try:
        numbers = [_days(each) if kind == "dates" else float(each) for each in column.distinct]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{problem} ({error}).") from error
    return np.append(numbers, np.nan)[column.values]


def _columns(data: Any) -> list[_Column]:
    if hasattr(data, "iloc"):
        return [_from_pandas(series) for _, series in data.items()]
    if hasattr(data, "get_columns"):
        return [_from_polars(series) for series in data.get_columns()]
    return [_from_numpy(values) for values in data.T]


def _from_pandas(series: Any) -> _Column:
    dtype = series.dtype
    if dtype.name.startswith("period"):
        return _from_numpy(series.dt.to_timestamp().to_numpy())
    if dtype.kind in "biuf":
        floats = np.float32 if dtype == np.float32 else np.float64
        return _from_numpy(series.to_numpy(floats, na_value=np.nan))
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _from_numpy(series.to_numpy())
    try:
        codes, distinct = series.factorize()
    except (TypeError, NotImplementedError) as error:
        raise _nested(str(series.name)) from error
    return _Column(codes, distinct.tolist(), "text" if dtype.name == "category" else None)


def _from_polars(series: Any) -> _Column:
    dtype = series.dtype
    name = type(dtype).__name__
    if dtype.is_nested():
        raise _nested(series.name)
    if dtype.is_numeric() or name == "Boolean":
        return _from_numpy((series if dtype.is_float() else series.cast(float)).to_numpy())
    if name in ("Date", "Datetime", "Duration"):
        return _from_numpy(series.to_numpy())
    codes, distinct = _factorised(series.to_numpy())
    return _Column(codes, distinct, "text" if name in ("Categorical", "Enum") else None)


def _from_numpy(values: Any) -> _Column:
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported; pass real and imaginary parts as columns.")
    if values.dtype.kind in "biuf":
        return _Column(values, kind="numbers")
    if values.dtype.kind == "m":
        return _Column(values / _DAY, kind="numbers")
    if values.dtype.kind == "M":
        return _Column((values - np.datetime64(0, "D")) / _DAY, kind="dates")
    return _Column(*_factorised(values))


def _factorised(values: Any) -> tuple[Any, list[Any]]:
    """Each value's place among the distinct ones, or -1 for None and NaN, and those."""
    places: dict[Any, int] = {}
    codes = [
        -1 if value is None or value != value else places.setdefault(value, len(places))
        for value in values.tolist()
    ]
    return np.array(codes, np.int64), list(places)


def _days(value: Any) -> float:
    """The days since 1970 of a date, or of its text in ISO form. Without a zone it is in UTC."""
    if isinstance(value, datetime.date):
        value = value.isoformat()
    if not _ISO_DATE.fullmatch(str(value)):
        raise ValueError(f"{quoted(str(value))} is not a date")
    moment = datetime.datetime.fromisoformat(value)
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86_400


def _nested(name: str) -> TypeError:
    return TypeError(f"Column {quoted(name)} holds lists or the like; spread it over columns.")
