"""Some files, opened together or read again as a model's schema says."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.wording import listing
from .read import read_table
from .rows import TableRows
from .schema import Schema
from .share import Share
from .source import STANDARD_INPUT
from .survey import survey
from .table import Format, Table


@dataclass
class Files:
    """Some files, and how to read them."""

    paths: Sequence[Path]
    form: Format
    memory_limit: int

    def open(self, comm: Comm) -> Share:
        """Their tables, and this rank's stretch of the rows."""
        if STANDARD_INPUT in self.paths and comm.size > 1:
            raise ValueError("Several ranks cannot share standard input; pass a file.")
        tables: list[Table] = []
        room = self.memory_limit
        for path in self.paths:
            tables.append(read_table(path, self.form, room))
            room -= tables[-1].held_bytes
        return Share(tables, comm)

    def read_by(self, schema: Schema, comm: Comm) -> TableRows:
        """The checked rows for a stored model."""
        if schema.missing == "impute" and schema.preparation.fill is None:
            raise ValueError("This model holds no means to impute; pass --missing drop.")
        form = replace(
            self.form,
            na=[*self.form.na, *schema.flags.get("na", [])],
            schema=schema,
            verbatim=self.form.verbatim.union(schema.preparation.levels),
            empty_rows=self.form.empty_rows if schema.missing == "error" else "all",
        )
        rows = TableRows(replace(self, form=form).open(comm), schema, self.memory_limit)
        known = [schema.column(name) for name in schema.preparation.columns]
        for table, names in rows.names.items():
            table.settle(dict(zip(names, known, strict=True)))
        survey(rows)
        for table, matchers in rows.matchers.items():
            for name, matcher in matchers.items():
                if matcher.unknown:
                    checks.warn(
                        f"{table.path}: column {name!r} has new values, or ones too rare to learn "
                        f"from, which are encoded as zeros: {listing(sorted(matcher.unknown))}."
                    )
        return rows
