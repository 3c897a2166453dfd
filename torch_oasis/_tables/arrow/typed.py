"""Arrow's own files, which include Feather, and JSON Lines."""

import re

import pyarrow as pa
import pyarrow.json

from ..foreign import whole_json
from ..source import Source, corrupt
from ..table import Format, Table
from .columns import MemoryTable, data_fields
from .kinds import is_dated, without_views

_OBJECT_ON_A_LINE = re.compile(rb"\s*\{[^\r\n]*\}[ \t]*([\r\n]|$)")


def read_arrow(source: Source, form: Format) -> Table:
    """A file or a stream. What is not compressed stays on disk."""
    content = pa.memory_map(str(source.path)) if source.data is None else source.data
    before = pa.total_allocated_bytes()
    batches = []
    try:
        if source.read(6) == b"ARROW1":
            reader = pa.ipc.open_file(content)
            stream = map(reader.get_batch, range(reader.num_record_batches))
        else:
            stream = reader = pa.ipc.open_stream(content)
        for batch in stream:
            source.require_so_far(2 * (pa.total_allocated_bytes() - before))
            batch.validate(full=True)  # the format's offsets are used as they come
            columns = [without_views(column) for column in batch.columns]
            batches.append(pa.record_batch(columns, batch.schema.names))
    except (pa.ArrowException, OSError) as error:
        raise corrupt(source.path, error) from error
    whole = pa.Table.from_batches(batches) if batches else reader.schema.empty_table()
    table = MemoryTable(source.path, whole.select(data_fields(reader.schema)), form)
    table.held_bytes = max(pa.total_allocated_bytes() - before, 0)
    return table


def read_json_lines(source: Source, text: bytes, form: Format) -> Table:
    """An object on each line, whose keys are the columns."""
    if not text.lstrip().startswith((b"{", b"[")):
        raise ValueError(
            f"{source.path} does not begin with a JSON object; remove what precedes it."
        )
    if not _OBJECT_ON_A_LINE.match(text):
        raise whole_json(source)
    # In one block, any line fits, and a message counts rows from the top of the file.
    options = pyarrow.json.ReadOptions(block_size=min(len(text) + 1, 2**31 - 1))
    try:
        content = pyarrow.json.read_json(pa.BufferReader(text), options)
        # pyarrow makes timestamps of ISO dates, which would lose their spelling.
        dated = [each.with_type(pa.string()) for each in content.schema if is_dated(each.type)]
        if form.verbatim.intersection(each.name for each in dated):
            as_text = pyarrow.json.ParseOptions(explicit_schema=pa.schema(dated))
            again = pyarrow.json.read_json(pa.BufferReader(text), options, as_text)
            content = again.select(content.schema.names)
    except pa.ArrowException as error:
        raise ValueError(
            f"{source.path} is not regular JSON Lines ({error!s:.200}); mend that row, counted "
            "from 0."
        ) from error
    all_nested = all(pa.types.is_nested(kind) for kind in content.schema.types)
    if len(content) == 1 and all_nested and source.suffix == ".json":  # whole columns, not a row
        raise whole_json(source)
    while any(map(pa.types.is_struct, content.schema.types)):
        content = content.flatten()
    return MemoryTable(source.path, content, form)
