"""Collect the rows that reach a layer when the model runs on training batches."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor

from .._layer.features import NystromFeatures
from .._models.seed import SEED
from .._runtime.precision import HOST, working
from ._batches import SideLoader, batch_size, on_device
from ._isolation import unlogged

Layer = NystromFeatures | SEED
Inputs = str | Callable[[Any, Any], Any] | None
Targets = str | Callable[[Any], Tensor] | None

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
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
        self._parts.append([keys, *(each.detach().clone() for each in columns)])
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
    """Runs the model on batches, and listens at its layers."""

    def __init__(
        self, trainer: Trainer, layers: dict[str, Layer], inputs: Inputs, targets: Targets
    ) -> None:
        self._trainer, self._layers = trainer, layers
        self._inputs, self._targets = inputs, targets
        # A module need not have a forward method. Its step is then cut short at the layer, ahead
        # of any optimising.
        forward = type(trainer.lightning_module).forward
        self._through_training_step = (
            inputs is None and forward.__qualname__ == "LightningModule.forward"
        )

    def first(
        self, batches: SideLoader, waiting: list[str], quota: int
    ) -> tuple[str | None, list[Tensor]]:
        """The first of the waiting layers that the model reaches, and a sample of its inputs."""
        found: str | None = None
        sample, examples, batch, restart = Sample(quota), 0, None, False

        def listen(name: str, layer: Layer, args: Any, kwargs: Any) -> None:
            nonlocal found
            if found is None and name in waiting:
                found = name
            if name == found:
                x = args[0] if args else kwargs["x"]
                rows = x.to_dense().reshape(-1, x.shape[-1]).to(working(x.dtype))
                sample.add(rows, *([self._row_targets(batch, x)] if layer._wants_targets else []))
            if not layer.is_fitted or (name == found and self._through_training_step):
                raise _Reached

        with ExitStack() as stack:
            for name, layer in self._layers.items():
                hook = layer.register_forward_pre_hook(partial(listen, name), with_kwargs=True)
                stack.callback(hook.remove)
            if self._through_training_step:  # Lightning allows no logging from here
                stack.enter_context(unlogged(self._trainer.lightning_module))
            for loaded in batches:
                batch = on_device(self._trainer, loaded)
                with suppress(_Reached), self._trainer.precision_plugin.forward_context():
                    self._run(batch)
                examples += batch_size(batch)
                # Reading will stop early, so the examples must not come in the dataset's order.
                restart = not batches.mix and sample.seen > _OVERSAMPLING * examples
                if restart or examples >= quota or sample.seen >= _OVERSAMPLING * quota:
                    break
        if restart:
            batches.mix = True
            return self.first(batches, waiting, quota)
        return found, sample.columns()

    def _run(self, batch: Any) -> None:
        module, inputs = self._trainer.lightning_module, self._inputs
        if callable(inputs):
            inputs(module, batch)
        elif inputs is not None:
            module(_entry(batch, [inputs], "inputs"))
        elif self._through_training_step:
            indexed = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
            module.training_step(*((batch, 0) if indexed else (batch,)))
        elif isinstance(batch, Mapping):
            raise TypeError(
                f"Batches are dicts with keys {list(batch)}; pass LandmarkRefresh(inputs=KEY), or "
                "inputs=lambda module, batch: ... to run the model on one."
            )
        else:
            module(batch[0] if isinstance(batch, tuple | list) else batch)

    def _row_targets(self, batch: Any, x: Tensor) -> Tensor:
        """A target for each row of `x`. An example's own is repeated for all its tokens."""
        if callable(self._targets):
            y = self._targets(batch)
        elif self._targets is None and isinstance(batch, tuple | list) and len(batch) > 1:
            y = batch[1]
        else:
            y = _entry(batch, [self._targets] if self._targets else _TARGET_KEYS, "targets")
        rows = x.shape[:-1].numel()
        if y.shape[: x.ndim - 1] == x.shape[:-1]:
            return y.flatten(0, x.ndim - 2)
        return y.flatten() if y.numel() == rows else y.repeat_interleave(rows // len(y), 0)


def _entry(batch: Any, keys: Iterable[str], argument: str) -> Any:
    for key in keys:
        if isinstance(batch, Mapping) and key in batch:
            return batch[key]
    holds = f"keys {list(batch)}" if isinstance(batch, Mapping) else f"type {type(batch).__name__}"
    raise ValueError(
        f"A batch has {holds}, and none of {list(keys)}; set LandmarkRefresh({argument}=...) to "
        "the right key or to a function."
    )
