"""The preparation of pandas and polars frames, and of arrays. Neither library is imported."""

import datetime
import re
from collections import Counter
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch

from .._data import Rows, in_memory
from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.wording import listing, quoted
from .categories import Matcher, normal, spelt
from .features import Preparation, PreparedRows
from .learn import common_levels, learn_defaults

_LARGEST_ARRAY = 1 << 28  # bytes of features; more are computed a tile at a time
_DAY = np.timedelta64(1, "D")
_GAPS = ("nan", "NaT", "<NA>")  # as NumPy and pandas print theirs
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d\S*)?")


class _Column(NamedTuple):
    """Floats with NaN for a gap, or else each row's place among `distinct`, with -1 for a gap."""

    values: Any
    distinct: list[Any] | None = None
    kind: str | None = None  # "numbers", "dates" or "text", if the column's type tells


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas, polars or Arrow table, which is read a column at a time."""
    if hasattr(data, "iloc"):
        return data.ndim == 2 and not hasattr(data, "sparse")
    return hasattr(data, "get_columns") or hasattr(data, "itercolumns")


def prepare(data: Any, weights: Any = None) -> tuple[Preparation, Any]:
    """Learn a preparation from a frame, a NumPy matrix of any dtype or a sparse one, and apply it.

    Args:
        weights: `(n,)`. The preparation learns nothing from rows of weight 0.

    Returns:
        The preparation, and the finite features: an array, or `Rows` if they are large.
    """
    labels = getattr(data, "column_names", data.columns) if is_frame(data) else range(data.shape[1])
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        names = [f"{name} ({place})" for place, name in enumerate(names)]
    preparation = Preparation(names)
    if hasattr(data, "tocsr"):
        return preparation, _checked_sparse(data)
    used = slice(None) if weights is None or np.all(weights) else np.asarray(weights) > 0
    if is_frame(data) or data.dtype.kind != "f":
        columns = _columns(data)
        _learn_kinds(preparation, [each._replace(values=each.values[used]) for each in columns])
        data = _coded(preparation, columns)
    learn_defaults(preparation, in_memory(data[used]), Comm())
    if not preparation.owners:
        raise ValueError("Every column is empty or an identifier; pass columns to learn from.")
    return preparation, _features(preparation, data)


def prepare_again(preparation: Preparation, data: Any) -> Any:
    """The features of new rows, whose columns are those of the training data, in order."""
    if hasattr(data, "tocsr") and preparation.is_identity:
        return _checked_sparse(data)
    if hasattr(data, "tocsr"):
        data = data.toarray()
    if is_frame(data) or data.dtype.kind != "f" or preparation.levels:
        data = _coded(preparation, _columns(data))
    return _features(preparation, data)


def _checked_sparse(matrix: Any) -> Any:
    if np.isnan(matrix.data).any():
        raise ValueError("A sparse matrix cannot hold NaN; fill its gaps, or pass a dense array.")
    return matrix


def _features(preparation: Preparation, coded: Any) -> Any:
    finite = np.isfinite(coded.sum(dtype=np.float64))
    if preparation.is_identity and finite:
        return coded
    if not finite and len(infinite := np.isinf(coded).any(0).nonzero()[0]):
        name = quoted(preparation.columns[infinite[0]])
        raise ValueError(f"Column {name} contains infinity; replace it with NaN or a number.")
    rows: Rows = PreparedRows(in_memory(coded), preparation)
    if rows.count * rows.width * rows.dtype.itemsize > _LARGEST_ARRAY:
        return rows
    return rows.take(torch.arange(rows.count, device=rows.device)).numpy()


def _learn_kinds(preparation: Preparation, columns: list[_Column]) -> None:
    texts: dict[str, Counter[str]] = {}
    for name, column in zip(preparation.columns, columns, strict=True):
        kind = column.kind or _kind_of(column.distinct or [])
        if kind == "dates":
            preparation.dates.append(name)
        elif kind == "text":
            texts[name] = Counter()
            for code, count in zip(*np.unique(column.values, return_counts=True), strict=True):
                if code >= 0 and column.distinct:
                    texts[name][normal(spelt(column.distinct[code]))] += int(count)
    preparation.levels = common_levels(texts)
    if unused := [
        name for name, counts in texts.items() if counts and not preparation.levels[name]
    ]:
        checks.warn(f"Column {listing(unused)} has a different text in most rows, and is left out.")


def _kind_of(values: list[Any]) -> str:
    """What a column of Python objects or strings holds."""
    for kind, convert in (("numbers", float), ("dates", _days)):
        with suppress(TypeError, ValueError):
            if [convert(value) for value in values]:
                return kind
    return "text"


def _coded(preparation: Preparation, columns: list[_Column]) -> Any:
    if not columns or not len(columns[0].values):
        raise ValueError("The frame is empty; pass at least one row and one column.")
    narrow = all(column.values.dtype == np.float32 for column in columns)
    coded = np.empty((len(columns[0].values), len(columns)), np.float32 if narrow else np.float64)
    for place, (name, column) in enumerate(zip(preparation.columns, columns, strict=True)):
        coded[:, place] = _values(preparation, name, column)
    return coded


def _values(preparation: Preparation, name: str, column: _Column) -> Any:
    """One column in coded form."""
    if name in preparation.levels:
        codes, distinct, _ = column
        if distinct is None:
            codes, distinct = _factorised(codes.tolist())
        numbers = Matcher(preparation.levels[name])([spelt(each) for each in distinct])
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
    if hasattr(data, "itercolumns"):
        return [_from_arrow(column) for column in data.itercolumns()]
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
    codes, distinct = _factorised(series.to_list())
    return _Column(codes, distinct, "text" if name in ("Categorical", "Enum") else None)


def _from_arrow(column: Any) -> _Column:
    if hasattr(column.type, "index_type"):  # a dictionary
        return _Column(*_factorised(column.to_pylist()), "text")
    return _from_numpy(np.asarray(column))


def _from_numpy(values: Any) -> _Column:
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported; pass real and imaginary parts as columns.")
    if values.dtype.kind in "biuf":
        return _Column(values, kind="numbers")
    if values.dtype.kind == "m":
        return _Column(values / _DAY, kind="numbers")
    if values.dtype.kind == "M":
        return _Column((values - np.datetime64(0, "D")) / _DAY, kind="dates")
    return _Column(*_factorised(values.tolist()))


def _factorised(values: list[Any]) -> tuple[Any, list[Any]]:
    """Each value's place among the distinct ones, or -1 for None and NaN, and those."""
    places: dict[Any, int] = {}
    try:
        codes = [places.setdefault(value, len(places)) for value in values]
    except TypeError as error:  # scikit-learn's checks expect these words
        raise TypeError(f"Each cell's argument must be a string or a number ({error}).") from error
    present = np.array([value is not None and str(value) not in _GAPS for value in places], bool)
    renumbered = np.where(present, present.cumsum() - 1, -1)
    return renumbered[np.array(codes, np.int64)], list(compress(places, present))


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
