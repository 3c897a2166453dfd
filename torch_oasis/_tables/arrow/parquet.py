"""A Parquet file or a folder of parts, streamed by row group."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..._runtime.wording import listing
from ..source import Source, corrupt
from ..table import Format, Table
from .columns import BATCH_ENTRIES, SAMPLE, ArrowTable, batch_height, data_fields, pick
from .field import Field
from .kinds import without_views

_OPTIONS = {
    "buffer_size": 1 << 16,  # without one, pyarrow loads each column of a row group whole
    "pre_buffer": False,
    "coerce_int96_timestamp_unit": "us",  # in nanoseconds, Spark's dates after 2262 wrap around
    "page_checksum_verification": True,
}
_PAGE_BYTES = 3 << 20  # for each column: a page as stored and unpacked, and a dictionary
_ENTRY_BYTES = 48  # for each number of a batch: as pyarrow builds it, and in its copies
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class _Part(NamedTuple):
    source: Source
    starts: Any  # each row group's first row in the whole table, and the end of the last
    keys: dict[str, str | None]  # from the names of its folders, such as year=2024


class ParquetTable(ArrowTable):
    """Only the footers are read at first. A scan opens just the row groups that it needs."""

    def __init__(self, path: Path, sources: list[Source], form: Format) -> None:
        self._parts: list[_Part] = []
        schemas: list[tuple[Any, Any]] = []
        count = 0
        for source in sources:
            with _opened(source) as file:
                sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
                if not schemas or file.schema_arrow != schemas[-1][1]:
                    schemas.append((source.path, file.schema_arrow))
            folders = source.path.relative_to(path).parts[:-1]
            self._parts.append(_Part(source, count + np.cumsum([0, *sizes]), _keys(folders)))
            count += sum(sizes)
        self._schema = _joined(schemas)
        self._stored = set(self._schema.names)
        for key in dict.fromkeys(key for part in self._parts for key in part.keys):
            if key not in self._stored:
                values = [part.keys.get(key) or "0" for part in self._parts]
                whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", value) for value in values)
                self._schema = self._schema.append(pa.field(key, "int64" if whole else "string"))
        super().__init__(path, count, self._schema, form)
        self.held_bytes = sum(len(source.data or b"") for source in sources)

    def scan_bytes(self, names: list[str]) -> int:
        tallest = max(int(np.diff(part.starts).max(initial=0)) for part in self._parts)
        widths = [field.width or 1 for field in self._fields(names)]
        pages = sum(min(16 * tallest * width, _PAGE_BYTES) for width in widths)
        return pages + _ENTRY_BYTES * min(tallest * sum(widths), BATCH_ENTRIES)

    def place(self, row: int) -> str:
        part = next(part for part in self._parts if row < part.starts[-1])
        return f"{part.source.path}: row {row - part.starts[0]}"

    def batches(self, rows: Any, fields: list[Field]) -> Iterator[tuple[Any, list[Any]]]:
        return self._read(rows, fields, batch_height(fields))

    def sample(self, field: Field, size: float = SAMPLE) -> Any:
        """The first cells that are not all missing. Lists are long, so a few of them do."""
        height = 64 if pa.types.is_nested(field.type) else SAMPLE
        count = int(self._parts[-1].starts[-1])
        for _, (array,) in self._read(np.arange(min(count, 1 << 20)), [field], height):
            if array.null_count < len(array):
                return array
        return pa.nulls(0, field.type)

    def _read(self, rows: Any, fields: list[Field], height: int) -> Iterator[tuple[Any, list[Any]]]:
        wanted = [self._schema.field(field.place) for field in fields]
        stored = [field.name for field in wanted if field.name in self._stored]
        for part in self._parts:
            edges = np.searchsorted(rows, part.starts)
            if edges[0] == edges[-1]:
                continue
            with _opened(part.source) as file:
                for group, (first, last) in enumerate(pairwise(edges)):
                    if first == last:
                        continue
                    # Partition keys take no reading, but pyarrow needs a column to count rows.
                    names = stored or self._schema.names[:1]
                    batches = file.iter_batches(height, [group], names, use_threads=False)
                    whole = (_completed(batch, wanted, part) for batch in batches)
                    yield from pick(whole, part.starts[group], rows[first:last])


def read_folder(folder: Path, form: Format, memory_limit: int) -> Table:
    """All parts under a folder, in the order of their numbers, without markers and checksums."""
    if (folder / "_delta_log").exists():
        raise ValueError(
            f"{folder} is a Delta table, whose files may include deleted rows; export it as "
            "plain Parquet."
        )
    files = [
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(map(_is_hidden, path.relative_to(folder).parts))
    ]
    sources = [Source(path, memory_limit) for path in sorted(files, key=_natural)]
    sources = [source for source in sources if source.size or source.suffix == ".parquet"]
    others = [each.path.name for each in sources if each.read(4) != b"PAR1"]
    if others or not sources:
        found = f"{listing(others)}, which is not Parquet" if others else "no files"
        raise ValueError(
            f"{folder} holds {found}; pass a folder of Parquet parts, or name the files themselves."
        )
    return ParquetTable(folder, sources, form)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    content = source.path if source.data is None else pa.BufferReader(source.data)
    try:
        with pq.ParquetFile(content, **_OPTIONS) as file:
            yield file
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise corrupt(source.path, error) from error


def _joined(schemas: list[tuple[Path, Any]]) -> Any:
    """The first part's schema. A column that is empty there takes its type from a later part."""
    (first, joined), *others = (
        (path, pa.schema([schema.field(i) for i in data_fields(schema)]))
        for path, schema in schemas
    )
    for path, schema in others:
        if odd := sorted(set(schema.names) ^ set(joined.names)):
            raise ValueError(
                f"{path} and {first} differ in the columns {listing(odd)}; pass the files "
                "themselves, and choose shared ones with --columns."
            )
        for i, field in enumerate(joined):
            if pa.types.is_null(field.type):
                joined = joined.set(i, schema.field(field.name))
    return joined


def _completed(batch: Any, fields: list[Any], part: _Part) -> Any:
    """A batch of just those fields in their order, with the part's keys filled in."""
    stored = dict(zip(batch.schema.names, map(without_views, batch.columns), strict=True))
    arrays = [
        stored[field.name]
        if field.name in stored
        else pa.repeat(pa.scalar(part.keys.get(field.name), "string").cast(field.type), len(batch))
        for field in fields
    ]
    return pa.record_batch(arrays, [field.name for field in fields])


def _keys(folders: tuple[str, ...]) -> dict[str, str | None]:
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return {key: None if value == _NO_PARTITION else value for key, value in pairs}


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def _natural(path: Path) -> list[Any]:
    """Sorts part-2 before part-10."""
    pieces = re.split("([0-9]+)", str(path))
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]
