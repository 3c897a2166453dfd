"""From training files and flags to a schema, and to the features that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._data import open_shard
from .._preparation import Preparation, PreparedRows
from .._preparation.categories import normal
from .._preparation.learn import learn_defaults, learn_means
from .._runtime.comm import Comm
from .._tables.files import Files
from .._tables.rows import TableRows
from .._tables.schema import Schema
from .._tables.share import Share
from .._tables.survey import Observer, survey
from .._tables.target import Target
from .choice import Choice

_REMEMBERED_FLAGS = ("na", "encoding", "key", "header")


@dataclass
class Recipe:
    """The flags that say how columns become features. "auto" is `train` without the flag."""

    target: str | None = None
    columns: Sequence[str] = ()
    standardize: bool = False
    missing: str = "error"
    text: str = "error"
    groups: str | None = None
    drops_useless: bool = False  # whether empty columns and counters are left out


class Prepared(NamedTuple):
    """One rank's part of the training files."""

    rows: PreparedRows
    share: Share
    schema: Schema
    target: Target | None
    left_out: list[str]
    gaps: list[str]  # the columns that have any
    groups: Any  # each row's label in the column of `--groups`, or None


def prepare(
    files: Files,
    recipe: Recipe,
    comm: Comm,
    *,
    needs_target: bool,
    observer: Observer | None = None,
) -> Prepared:
    """Learn a schema from the files, and read this rank's rows by it.

    Args:
        observer: Is shown each tile of features as they are read, before filling and scaling.
    """
    form = replace(files.form, verbatim=frozenset([recipe.groups] if recipe.groups else []))
    share = replace(files, form=form).open(comm)
    first = share.widest
    groups = recipe.groups and share.find(recipe.groups, "--groups")
    name = _target_name(share, recipe, groups, needs_target)
    excluded = {name, None if groups in recipe.columns else groups}
    choice = Choice(share, recipe.columns, excluded, recipe.text)
    preparation = choice.preparation
    spelling = share.settle([*preparation.columns, *([name] if name else [])])
    if recipe.drops_useless and not recipe.columns:
        choice.leave_out_useless()
    comm.agree(width=len(preparation.owners))
    schema = Schema(
        preparation,
        first.names,
        first.named,
        target=name,
        missing="impute" if recipe.missing == "auto" else recipe.missing,
        columns={each: spelling[each] for each in preparation.columns if each in spelling},
        flags={flag: getattr(form, flag) for flag in _REMEMBERED_FLAGS},
    )
    schema.flags["delimiter"] = first.delimiter
    coded = TableRows(share, schema, files.memory_limit)
    target = Target(share, name) if needs_target and name else None

    def observe(tile: Tensor, numbers: Any) -> None:
        if observer:
            observer(preparation.one_hot(tile), numbers)

    gaps = survey(coded, target, observe)
    if coded.is_sparse:
        schema.missing = "error"  # it holds no gaps, and so no values for them
    elif recipe.missing == "auto":
        learn_defaults(preparation, coded, comm)
    elif recipe.missing == "impute" or needs_target:  # predict may be told to impute
        learn_means(preparation, coded, comm)
    if recipe.standardize:
        _learn_scales(preparation, coded, comm)
    rows = PreparedRows(coded, preparation)
    labels = _group_labels(share, groups) if groups else None
    return Prepared(rows, share, schema, target, choice.left_out, gaps, labels)


def _group_labels(share: Share, name: str) -> Any:
    """As text, so that long identifiers keep all their digits."""
    parts = [
        np.array([*map(normal, texts), ""], object)[codes]
        for table, rows in share.split(share.numbers)
        for codes, texts in table.texts(rows, name)
    ]
    labels = np.concatenate([np.zeros(0, object), *parts])
    if len(gaps := np.flatnonzero(labels == "")):
        raise ValueError(
            f"{share.place(share.numbers[gaps[0]])} has no value for --groups {name!r}; give it "
            "its group's label, or one of its own."
        )
    return labels


def _target_name(share: Share, recipe: Recipe, groups: str | None, needed: bool) -> str | None:
    if not needed:
        return recipe.target and share.widest.find_one(recipe.target, "--target")
    arrays = [name for name in share.tables[0].extras if name != groups]
    if recipe.target is None and len(arrays) != 1:
        raise ValueError("This needs targets; name their column with --target.")
    return share.find(arrays[0] if recipe.target is None else recipe.target, "--target")


def _learn_scales(preparation: Preparation, coded: TableRows, comm: Comm) -> None:
    """Scale the features to unit variance, and centre them unless they are sparse."""
    rows = PreparedRows(coded, preparation)
    rows.dtype = torch.float64
    shard = open_shard(rows, comm)
    preparation.shift = None if rows.is_sparse else shard.mean.tolist()
    # A constant column's spread is round-off. Sparse sums are not centred, and have more.
    noise = (1e-6 if rows.is_sparse else 1e-12) * shard.mean.abs()
    spread = shard.variance.sqrt()
    preparation.scale = spread.where(spread > noise, 1).tolist()
