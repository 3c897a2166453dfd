"""From files to prepared rows: the first time, and again as a model remembers it."""

import csv
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from .._runtime.comm import Comm
from .preparation import Preparation
from .read import read_table
from .rows import TableRows
from .share import Share
from .source import STANDARD_INPUT
from .table import Format, Table
from .target import Target

_REMEMBERED_FLAGS = ("decimal", "encoding", "dates", "header", "key")


@dataclass
class Recipe:
    """The flags that say how columns become features."""

    target: str | None = None
    columns: str | None = None  # separated by commas
    standardize: bool = False
    missing: str = "error"
    text: str = "error"


@dataclass
class Files:
    """Some files, and how to read them."""

    paths: Sequence[Path]
    form: Format
    memory_limit: int

    def prepare(
        self, recipe: Recipe, comm: Comm, *, needs_target: bool, digest: bool = False
    ) -> tuple[TableRows, Target | None]:
        """This rank's rows and, if it is needed, their target."""
        share = self._share(self.form, comm)
        first = share.tables[0]
        name = None if recipe.target is None else first.target(recipe.target)
        if needs_target and name is None:
            if len(first.extras) != 1:
                raise ValueError("This needs targets; name their column with --target.")
            (name,) = first.extras
        columns = [item.strip() for item in next(csv.reader([recipe.columns or ""]))]
        preparation = Preparation.plan(share, columns, name, recipe.missing, recipe.text)
        comm.agree(width=len(preparation.owners))
        rows = TableRows(share, preparation, self.memory_limit)
        target = Target(share, name) if needs_target and name is not None else None
        rows.survey(target, learn=True, digest=digest)
        if recipe.standardize:
            rows.standardize()
        return rows, target

    def remembered(self, rows: TableRows) -> dict[str, Any]:
        """What a model stores, so that `repeat` can prepare other files in the same way."""
        preparation, spelling = rows.preparation, {"na": self.form.na}
        for table in rows.share.tables:
            spelling |= table.spelling
        given = {name: getattr(self.form, name) for name in _REMEMBERED_FLAGS}
        return {
            "preparation": asdict(preparation) | {"alters_values": preparation.alters_values},
            "spelling": spelling | {name: each for name, each in given.items() if each is not None},
        }

    def repeat(
        self,
        stored: dict[str, Any],
        inputs: Sequence[str] | int,
        comm: Comm,
        missing: str | None = None,
    ) -> TableRows:
        """Rows for a stored model.

        Args:
            inputs: The names of its features, or their number, in case it holds no preparation.
            missing: A policy in place of its own.
        """
        preparation = _restored(stored, inputs)
        if missing == "impute" and preparation.fill is None:
            raise ValueError("This model holds no means to impute; pass --missing drop.")
        preparation.missing = missing or preparation.missing
        usual = stored.get("spelling", {})
        form = replace(
            self.form,
            na=[*self.form.na, *usual.get("na", [])],
            text_columns=frozenset(preparation.levels),
            used_columns=frozenset(preparation.columns if preparation.named else ()),
            usual=usual,
        )
        rows = TableRows(self._share(form, comm), preparation, self.memory_limit)
        rows.survey(learn=False)
        return rows

    def _share(self, form: Format, comm: Comm) -> Share:
        if STANDARD_INPUT in self.paths and comm.size > 1:
            raise ValueError("Several ranks cannot share standard input; pass a file.")
        tables: list[Table] = []
        room = self.memory_limit
        for path in self.paths:
            tables.append(read_table(path, form, room))
            room -= tables[-1].held_bytes
        return Share(tables, comm)


def _restored(stored: dict[str, Any], inputs: Sequence[str] | int) -> Preparation:
    if "preparation" not in stored:  # a model that was saved from Python takes plain rows
        names = [str(each) for each in (range(inputs) if isinstance(inputs, int) else inputs)]
        return Preparation(names, len(names), None, not isinstance(inputs, int), "error")
    try:
        steps = {k: v for k, v in stored["preparation"].items() if k != "alters_values"}
        return Preparation(**steps)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            "The model is corrupt: its preparation cannot be read. Restore it from a copy."
        ) from error
