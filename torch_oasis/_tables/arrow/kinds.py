"""Arrow's many types, reduced to the few that matter here."""

from typing import Any

import pyarrow as pa


def plain(array: Any) -> Any:
    """The values of an extension array or a dictionary."""
    if isinstance(array, pa.ExtensionArray):
        return array.storage
    return array.dictionary_decode() if isinstance(array, pa.DictionaryArray) else array


def plain_type(kind: Any) -> Any:
    """The type that `plain` gives."""
    if isinstance(kind, pa.BaseExtensionType):
        return kind.storage_type
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def without_views(array: Any) -> Any:
    """Text in the ordinary layout. polars writes views, from which pyarrow cannot take rows."""
    if plain_type(array.type) != pa.string_view() or isinstance(array, pa.ExtensionArray):
        return array
    if isinstance(array, pa.DictionaryArray):
        return pa.DictionaryArray.from_arrays(array.indices, without_views(array.dictionary))
    try:
        return array.cast(pa.large_string())
    except pa.ArrowNotImplementedError:  # as in pyarrow 16
        return pa.array(array.to_pylist(), pa.large_string())


def is_list(kind: Any) -> bool:
    """Whether each cell is a list."""
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_numeric(kind: Any) -> bool:
    """Whether a cast makes floats of it."""
    is_number = pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
    return is_number or pa.types.is_boolean(kind) or pa.types.is_null(kind)


def is_dated(kind: Any) -> bool:
    """Whether it can be counted in days."""
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind)


def is_narrow(kind: Any) -> bool:
    """Whether it is a list of numbers that float32 holds exactly."""
    if not is_list(kind):
        return False
    entry = kind.value_type
    if pa.types.is_floating(entry):
        return entry.bit_width <= 32
    return pa.types.is_boolean(entry) or (pa.types.is_integer(entry) and entry.bit_width <= 16)
