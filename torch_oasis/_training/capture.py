"""Collect samples of the rows that reach a model's layers when it runs on training batches."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import move
from .._runtime.precision import HOST
from .batches import IGNORED_LABEL, batch_size, rolled
from .layout import Layout, Mismatch, row_mask, row_targets
from .listener import Calls, Listener
from .loaders import Sampling
from .runner import Runner

# Token-shaped inputs fill the sample from a few examples. Reading on spreads it over more.
_OVERSAMPLING = 8


class Reservoir:
    """A uniform sample of at most `size` of the rows seen: those with the smallest random keys."""

    def __init__(self, size: int) -> None:
        self.seen = 0
        self._size = size
        self._parts: list[list[Tensor]] = []
        self._random = np.random.default_rng(0)

    def add(self, *columns: Tensor) -> None:
        """Offer rows, and their targets if those are wanted."""
        keys = torch.as_tensor(self._random.random(len(columns[0])), device=HOST)
        self._parts.append([keys, *columns])
        self.seen += len(keys)
        if sum(len(part[0]) for part in self._parts) > 2 * self._size:
            self.columns()

    def columns(self) -> list[Tensor]:
        """The rows kept, in the order seen, and their targets. Empty if there were none."""
        if not self._parts:
            return []
        joined = [torch.cat(column) for column in zip(*self._parts, strict=True)]
        if len(joined[0]) > self._size:
            kept = joined[0].argsort()[: self._size].sort().values
            joined = [column[kept.to(column.device)] for column in joined]
        self._parts = [joined]
        return joined[1:]


class Collector:
    """Samples the inputs of the waiting layers in one read of the loader.

    The read goes on until the first layer that runs has enough rows. The samples of later layers
    come with it for free, and serve as long as `is_current` says so.
    """

    def __init__(self, runner: Runner, waiting: Collection[str], sampling: Sampling) -> None:
        self._runner = runner
        self._sampling = sampling
        self._listener = Listener(runner, waiting, sampling.comm)
        self._layouts: dict[tuple[str, int, int], Layout] = defaultdict(Layout)
        self._last_batch: Any = None
        self._last_calls: Calls = {}

    def collect(self) -> dict[str, list[Tensor]]:
        """For each layer in running order, a sample of its rows, and their targets if wanted."""
        samples = self._read(self._sampling)
        self._listener.finish()
        return {name: sample.columns() for name, sample in samples.items()}

    def is_current(self, name: str) -> bool:
        """Whether a layer's input is still what was sampled, though others have been refreshed.

        It runs the model on the last batch again, which under FSDP all ranks must do together.
        """
        if self._last_batch is None:
            return False
        before = self._last_calls.get(name, [])
        now = self._listener.calls(self._last_batch).get(name, [])
        return len(before) == len(now) > 0 and all(map(_same, before, now))

    def _read(self, sampling: Sampling) -> dict[str, Reservoir]:
        samples: dict[str, Reservoir] = defaultdict(lambda: Reservoir(sampling.size))
        enough_rows = _OVERSAMPLING * sampling.size
        examples = 0
        for loaded in self._runner.read(sampling):
            if loaded is None:
                continue
            batch = self._runner.place(loaded)
            self._add(batch, samples)
            examples += batch_size(batch)
            rows = next((sample.seen for sample in samples.values()), 0)  # of the first layer
            if not sampling.shuffle and rows > _OVERSAMPLING * examples:
                # Reading will stop early, so the examples must not come in the dataset's order.
                return self._read(replace(sampling, shuffle=True))
            if examples >= sampling.size:
                break
            if rows >= enough_rows:
                return dict(takewhile(lambda each: each[1].seen >= enough_rows, samples.items()))
        return samples

    def _add(self, batch: Any, samples: dict[str, Reservoir]) -> None:
        self._last_batch = batch
        self._last_calls = self._listener.calls(batch)
        for name, inputs in self._last_calls.items():
            sample = samples[name]
            for call, x in enumerate(inputs):
                if x.numel():
                    sample.add(*self._rows(batch, name, call, x))

    def _rows(self, batch: Any, name: str, call: int, x: Tensor) -> list[Tensor]:
        """The rows of `x` that count, and their targets if the layer wants them."""

        def rerun(size: int) -> Tensor:
            return self._listener.calls(rolled(batch, size))[name][call]

        def places(examples: int) -> Tensor:
            return self._layouts[name, call, x.ndim].places(x, examples, rerun)

        columns = [x.reshape(-1, x.shape[-1])]
        counts = self._unmasked(batch, name, x, places)
        if self._listener.layers[name]._wants_targets:
            y = _beside(x, self._runner.targets_of(batch))
            try:
                y = row_targets(y, places(len(y)))
            except Mismatch as error:
                raise _unmatched("targets", name, error) from None
            if y.ndim == 1 and y.is_signed() and not y.is_floating_point():
                labelled = y != IGNORED_LABEL
                counts = labelled if counts is None else counts & labelled
            columns.append(y)
        return columns if counts is None else [column[counts] for column in columns]

    def _unmasked(
        self, batch: Any, name: str, x: Tensor, places: Callable[[int], Tensor]
    ) -> Tensor | None:
        """Which rows of `x` the batch's mask keeps, or None for all of them."""
        if (mask := self._runner.mask_of(batch)) is None:
            return None
        mask = _beside(x, mask)
        was_named = self._runner.mask is not None
        if was_named and not ((mask == 0) | (mask == 1)).all():
            raise ValueError(
                "The mask holds other values than 0 and 1; pass one that is true or 1 where a "
                "row counts."
            )
        mask = mask != 0
        if mask.all():
            return None
        try:
            return row_mask(mask, places(len(mask)))
        except Mismatch as error:
            # A mask that was found unasked may be another branch's. A model may also unpad.
            if not was_named or mask.sum() == x.shape[:-1].numel():
                return None
            raise _unmatched("mask", name, error) from None


def _same(first: Tensor, second: Tensor) -> bool:
    """Equality that allows for NaN, which padding may hold."""
    return torch.equal(first.nan_to_num(), second.nan_to_num())


def _beside(x: Tensor, values: Any) -> Tensor:
    """Targets or a mask, as a tensor on the device of `x`."""
    tensor = values if isinstance(values, Tensor) else torch.as_tensor(values, device=HOST)
    return move(tensor, x.device)


def _unmatched(argument: str, name: str, cause: Mismatch) -> ValueError:
    return ValueError(
        f"Cannot match a batch's {argument} to the rows of layer {name!r}: {cause}. Set "
        f"{argument}= to a function that gives one entry for each row of x.flatten(0, -2)."
    )
