"""The inputs, labels and class weights that the ready-made classifiers take."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._runtime import checks
from .._training.batches import (
    IGNORED_LABEL,
    TARGET_KEYS,
    describe,
    first_entry,
    input_key,
    target_key,
)


def inputs_of(batch: Any) -> Any:
    """The batch's first entry, a dict's only one beside its labels, or else the batch itself."""
    if not isinstance(batch, Mapping):
        return first_entry(batch)
    if (key := input_key(batch)) is None:
        raise _unknown_form(batch)
    return batch[key]


def labels_of(batch: Any) -> Tensor:
    """The batch's labels, unchecked."""
    if (key := target_key(batch)) is None:
        raise _unknown_form(batch)
    return batch[key]


def checked_labels(y: Any, scores: Tensor, *, soft: bool) -> Tensor:
    """Class numbers as int64 or, if `soft` allows them, probabilities in the scores' dtype."""
    rows, classes = len(scores), scores.shape[-1]
    if not isinstance(y, Tensor):
        raise TypeError(f"The labels are a {type(y).__name__}; pass a tensor of class numbers.")
    if soft and y.is_floating_point() and y.shape == scores.shape:
        if not (y.isfinite() & (y >= 0)).all():
            raise ValueError("Soft labels hold NaN, inf or a negative value; pass probabilities.")
        return y.to(scores.dtype)
    if y.shape != (rows,):
        other = f"floats of shape {(rows, classes)}" if soft else 'use loss="cross_entropy"'
        raise ValueError(
            f"The labels are {y.dtype} of shape {tuple(y.shape)}; pass {rows} class numbers, or "
            f"for probabilities, {other}."
        )
    whole = y.long()
    in_range = (whole >= 0) & (whole < classes)
    valid = (whole == y) & (in_range | (whole == IGNORED_LABEL))
    if not valid.all():
        raise ValueError(
            f"A label is {y[~valid][0].item()}, but labels are whole numbers from 0 to "
            f"{classes - 1}, or {IGNORED_LABEL} for a row to ignore; number the classes that way."
        )
    return whole


def class_weights(given: Any, classes: int) -> list[float] | None:
    """A weight for each class, from a list, or from a dict of those that are not 1."""
    if given is None:
        return None
    if isinstance(given, Mapping) and given.keys() <= set(range(classes)):
        given = [given.get(label, 1) for label in range(classes)]
    if not isinstance(given, list | tuple) or len(given) != classes:
        raise ValueError(
            f"class_weight={given!r} does not give the weights of classes 0 to {classes - 1}; "
            "pass a list or a dict of them. len(y) / (num_classes * y.bincount()) balances them."
        )
    return [checks.number("Each class_weight", each, zero=True) for each in given]


def _unknown_form(batch: Any) -> ValueError:
    return ValueError(
        f"A batch has {describe(batch)}; pass (x, y) batches, or dicts of one input and one of "
        f"{list(TARGET_KEYS)}."
    )
