"""Match a batch's targets and mask to the rows of a layer's input, whatever its layout."""

from collections.abc import Callable

import torch
from torch import Tensor


class Mismatch(ValueError):
    """The targets or mask of a batch cannot be matched to a layer's rows."""


class Layout:
    """Where the examples lie in the inputs of one call of a layer.

    Shapes usually tell. They do not if there are as many tokens as examples, or if the two axes
    were flattened into one. Then the model is run once with its examples in another order.
    """

    def __init__(self) -> None:
        self._axis: int | None = None

    def places(self, x: Tensor, examples: int, rerun: Callable[[int], Tensor]) -> Tensor:
        """The numbers of the rows of `x`, in a tensor whose first axis runs over the examples.

        Args:
            rerun: Gives `x` again, for the batch with that many examples moved on by one place.
        """
        numbers = torch.arange(x.shape[:-1].numel(), device=x.device).view(x.shape[:-1])
        if numbers.numel() % examples:
            raise Mismatch(f"the layer's input {tuple(x.shape)} does not hold {examples} examples")
        axes = [axis for axis, size in enumerate(numbers.shape) if size == examples]
        choices = {axis: numbers.movedim(axis, 0) for axis in axes} or {
            0: numbers.view(examples, -1),
            1: numbers.view(-1, examples).T,
        }
        if examples in (1, numbers.numel()):  # every choice gives the same
            return next(iter(choices.values()))
        if len(choices) == 1:
            self._axis = axes[0]
        elif self._axis not in choices:
            self._axis = _moving_axis(choices, x, rerun(examples))
        return choices[self._axis]


def row_targets(y: Tensor, places: Tensor) -> Tensor:
    """A target for each row. An example's own is repeated for all its tokens."""
    if y.shape[: places.ndim] == places.shape:
        y = y.flatten(0, places.ndim - 1)
    elif y.numel() == places.numel():
        y = y.flatten()
    else:
        y = y.repeat_interleave(places[0].numel(), 0)
    return y[places.flatten().argsort()]


def row_mask(mask: Tensor, places: Tensor) -> Tensor:
    """Whether each row counts. A row that pools an example counts if any of its tokens does."""
    tokens = mask[0].numel()
    axes = places.shape[1:]
    mask = mask.reshape(len(mask), tokens)
    if places[0].numel() == 1:
        mask = mask.any(1)
    elif tokens not in (1, places[0].numel()):
        if axes.count(tokens) != 1:
            raise Mismatch(f"it has {tokens} tokens an example, and the layer's input {(*axes,)}")
        mask = mask.view(-1, *(size if size == tokens else 1 for size in axes)).expand_as(places)
    return row_targets(mask, places).flatten()


def _moving_axis(choices: dict[int, Tensor], x: Tensor, moved: Tensor) -> int:
    """The choice of places under which `moved` is `x` with its examples moved on by one."""
    if moved.shape == x.shape:
        x, moved = (each.flatten(0, -2).nan_to_num(0, 0, 0) for each in (x, moved))  # in padding
        errors = {
            axis: float((moved[places] - x[places].roll(1, 0)).norm())
            for axis, places in choices.items()
        }
        best = min(errors, key=errors.__getitem__)
        if errors[best] <= (moved - x).norm() / 4:
            return best
    raise Mismatch("nothing shows which axis of the layer's input runs over the examples")
