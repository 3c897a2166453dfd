"""How to read a model's batches and run it on them. A framework's adapter overrides this."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from itertools import tee
from typing import Any

from torch import Tensor, nn

from .._runtime.wrappers import unwrapped
from . import batches
from .batches import Entry, Inputs
from .layers import device_of
from .loaders import Sampling, sample_loader


class Runner:
    """A model, its training data, and where a batch keeps its inputs, targets and mask."""

    # Whether a run must end at the layer, because what follows would do harm.
    stops_at_layer = False

    def __init__(
        self, model: nn.Module, loader: Any, inputs: Inputs, targets: Entry, mask: Entry
    ) -> None:
        self.model = model
        self.loader = loader
        self.inputs = inputs
        self.targets = targets
        self.mask = mask
        if isinstance(loader, Iterator):
            self.loader = tee(loader, 1)[0]  # stacked layers each read it

    def read(self, sampling: Sampling) -> Iterable[Any]:
        """Training batches, as the loader makes them."""
        if isinstance(self.loader, Iterator):
            return copy(self.loader)
        return sample_loader(self.loader, sampling)

    def place(self, batch: Any) -> Any:
        """A batch as the training step would receive it."""
        return batches.to_device(batch, device_of(self.model))

    def run(self, batch: Any) -> None:
        """Run the model on a placed batch."""
        if callable(self.inputs):
            self.inputs(self.model, batch)
        elif self.inputs is not None:
            self.model(batches.entry(batch, self.inputs, "inputs"))
        elif isinstance(batch, Mapping):
            self._run_on_dict(batch)
        else:
            self.model(batches.first_entry(batch))

    def targets_of(self, batch: Any) -> Tensor:
        """The targets of a batch."""
        key = batches.target_key(batch) if self.targets is None else self.targets
        if key is None:
            raise ValueError(
                f"A layer needs targets, but a batch has {batches.describe(batch)}, with no "
                f"second entry and none of {list(batches.TARGET_KEYS)}; set targets= to the right "
                "key or to a function."
            )
        return batches.entry(batch, key, "targets")

    def mask_of(self, batch: Any) -> Tensor | None:
        """The mask of a batch, if it has one."""
        if self.mask is None:
            return batches.attention_mask(batch)
        return batches.entry(batch, self.mask, "mask")

    def _run_on_dict(self, batch: Mapping[str, Any]) -> None:
        """By keyword if `forward` names entries of the batch, or else on its only input."""
        signature = inspect.signature(unwrapped(self.model).forward)
        parameters = signature.parameters.values()
        takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters)
        keywords = {key: batch[key] for key in batch if takes_all or key in signature.parameters}
        if keywords and _accepts(signature, keywords):
            self.model(**keywords)
        elif (key := batches.input_key(batch)) is not None:
            self.model(batch[key])
        else:
            raise TypeError(
                f"Batches are dicts with keys {list(batch)}, which the model's forward does not "
                "name; pass inputs=KEY, or inputs=lambda model, batch: ... to run it on one."
            )


def _accepts(signature: inspect.Signature, keywords: dict[str, Any]) -> bool:
    try:
        signature.bind(**keywords)
    except TypeError:
        return False
    return True
