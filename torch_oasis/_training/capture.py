"""Collect the rows that reach a layer when the model runs on training batches."""

from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import move
from .._runtime.precision import HOST, working
from .batches import IGNORED_LABEL, batch_size, rolled
from .isolation import replaced
from .layers import Layer, all_layers, output_width
from .layout import Layout, Mismatch, row_mask, row_targets
from .loaders import Draw
from .runner import Runner
from .wrappers import reshard, sharded_parts

# Token-shaped inputs fill the sample from a few examples. Reading on spreads it over more.
_OVERSAMPLING = 8


class _Reached(BaseException):
    """Ends a forward pass at a layer. Users' handlers let it through."""


class Sample:
    """A uniform sample of at most `size` of the rows seen: those with the smallest random keys."""

    def __init__(self, size: int) -> None:
        self._size, self.seen = size, 0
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
        kept = joined[0].argsort()[: self._size].sort().values
        self._parts = [[column[kept.to(column.device)] for column in joined]]
        return self._parts[0][1:]


class Collector:
    """Runs the model on batches, and listens at the first waiting layer that it reaches.

    Attributes:
        found: That layer's name, once it is reached.
    """

    def __init__(self, runner: Runner, waiting: list[str], draw: Draw) -> None:
        self._runner, self._waiting, self._draw = runner, waiting, draw
        self._layers = all_layers(runner.model)
        self._sharded = bool(sharded_parts(runner.model))
        self._layouts: dict[tuple[int, int], Layout] = defaultdict(Layout)
        self._heard: list[Tensor] = []
        self._last_batch: Any = None
        self.found: str | None = None

    def collect(self) -> list[Tensor]:
        """A sample of that layer's rows, and their targets if it wants them."""
        with ExitStack() as stack:
            for name, layer in self._layers.items():
                listen = partial(self._listen, name)
                stack.enter_context(layer.register_forward_pre_hook(listen, with_kwargs=True))
                if self._sharded and not layer.is_fitted:
                    stack.enter_context(replaced(layer, "forward", partial(_zeros, layer)))
            stack.callback(reshard, self._runner.model)
            sample = self._sample(self._draw)
            self._keep_pace()
        return sample.columns()

    def _sample(self, draw: Draw) -> Sample:
        sample, examples = Sample(draw.quota), 0
        for loaded in self._runner.read(draw):
            if loaded is None:
                continue
            batch = self._runner.place(loaded)
            for call, x in enumerate(self._inputs(batch)):
                if x.numel():
                    sample.add(*self._rows(batch, call, x))
            examples += batch_size(batch)
            if not draw.mix and sample.seen > _OVERSAMPLING * examples:
                # Reading will stop early, so the examples must not come in the dataset's order.
                return self._sample(replace(draw, mix=True))
            if examples >= draw.quota or sample.seen >= _OVERSAMPLING * draw.quota:
                break
        return sample

    def _listen(self, name: str, layer: Layer, args: Any, kwargs: Any) -> None:
        if self.found is None and name in self._waiting:
            self.found = name
        if name == self.found:
            x = _input(*args, **kwargs).detach().to_dense()
            self._heard.append(x.to(working(x.dtype), copy=True))
        ends_here = not layer.is_fitted or (name == self.found and self._runner.stops_at_layer)
        if ends_here and not self._sharded:  # FSDP must finish what it has begun
            raise _Reached

    def _inputs(self, batch: Any) -> list[Tensor]:
        """The input of each call of the layer, when the model runs on a batch."""
        if self._sharded:
            self._anyone_runs(True)
        return self._run(batch)

    def _run(self, batch: Any) -> list[Tensor]:
        self._heard, self._last_batch = [], batch
        with suppress(_Reached):
            self._runner.run(batch)
        return self._heard

    def _keep_pace(self) -> None:
        """A sharded model runs on all ranks or none, so one that has finished repeats a batch."""
        while self._sharded and self._anyone_runs(False):
            self._run(self._last_batch)

    def _anyone_runs(self, runs: bool) -> bool:
        comm = self._draw.comm
        notes = comm.exchange([runs, runs or self._last_batch is not None])
        willing, able = zip(*notes, strict=True)
        if any(willing) and not all(able):
            raise ValueError(
                f"rank {able.index(0)} has no batch, and a sharded model runs on all ranks or "
                "none; give every rank some data."
            )
        return any(willing)

    def _rows(self, batch: Any, call: int, x: Tensor) -> list[Tensor]:
        """The rows of `x` that count, and their targets if the layer wants them."""
        assert self.found is not None
        columns = [x.reshape(-1, x.shape[-1])]
        counts = self._counted(batch, call, x)
        if self._layers[self.found]._wants_targets:
            y = _beside(x, self._runner.targets_of(batch))
            try:
                y = row_targets(y, self._places(batch, call, x, len(y)))
            except Mismatch as error:
                raise _unmatched("targets", self.found, error) from None
            if y.ndim == 1 and y.is_signed() and not y.is_floating_point():
                counts = counts & (y != IGNORED_LABEL)
            columns.append(y)
        return [column[counts] for column in columns]

    def _counted(self, batch: Any, call: int, x: Tensor) -> Tensor:
        everything = torch.ones(x.shape[:-1].numel(), dtype=torch.bool, device=x.device)
        if (mask := self._runner.mask_of(batch)) is None:
            return everything
        mask = _beside(x, mask)
        if not ((mask == 0) | (mask == 1)).all() and self._runner.mask is not None:
            raise ValueError(
                "The mask holds other values than 0 and 1; pass one that is true or 1 where a "
                "row counts."
            )
        mask = mask != 0
        if mask.all():
            return everything
        try:
            return row_mask(mask, self._places(batch, call, x, len(mask)))
        except Mismatch as error:
            # A mask that was found unasked may be another branch's. A model may also unpad.
            if self._runner.mask is None or mask.sum() == len(everything):
                return everything
            raise _unmatched("mask", self.found, error) from None

    def _places(self, batch: Any, call: int, x: Tensor, examples: int) -> Tensor:
        def rerun(size: int) -> Tensor:
            return self._inputs(rolled(batch, size))[call]

        return self._layouts[call, x.ndim].places(x, examples, rerun)


def _beside(x: Tensor, values: Any) -> Tensor:
    """Targets or a mask, as a tensor on the device of `x`."""
    tensor = values if isinstance(values, Tensor) else torch.as_tensor(values, device=HOST)
    return move(tensor, x.device)


def _input(x: Tensor, **options: Any) -> Tensor:
    return x


def _zeros(layer: Layer, x: Tensor, **options: Any) -> Tensor:
    """What an unfitted layer gives to a model that must run to its end."""
    return x.new_zeros(*x.shape[:-1], output_width(layer))


def _unmatched(argument: str, name: str | None, cause: Mismatch) -> ValueError:
    return ValueError(
        f"Cannot match a batch's {argument} to the rows of layer {name!r}: {cause}. Set "
        f"{argument}= to a function that gives one entry for each row of x.flatten(0, -2)."
    )
