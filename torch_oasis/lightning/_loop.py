"""What a refresh needs of a Trainer: its ranks and loggers, and batches as it would run them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities import CombinedLoader
from pytorch_lightning.utilities.signature_utils import is_param_in_hook_signature
from torch import nn
from torch.optim import Optimizer

from .._runtime.comm import Comm
from .._runtime.wrappers import is_any
from .._training.batches import Entry, Inputs
from .._training.isolation import replaced
from .._training.loaders import Sampling, sample_loader
from .._training.runner import Runner
from ._private import before_transfer, shards_loaders, training_data

TUNERS = ("LearningRateFinder", "BatchSizeFinder")


class TrainerLoop:
    """The `Loop` of a Lightning Trainer."""

    def __init__(self, trainer: Any) -> None:
        self.model: nn.Module = trainer.lightning_module
        self.optimizers: Sequence[Optimizer] = trainer.optimizers
        self.epoch: int = trainer.current_epoch
        self.step: int = trainer.global_step
        self._trainer = trainer

    def comm(self) -> Comm:
        group = torch.distributed.group.WORLD if self._trainer.world_size > 1 else None
        return Comm(group, self._trainer.strategy.root_device)

    def runner(self, inputs: Inputs, targets: Entry, mask: Entry) -> Runner:
        trainer = self._trainer
        with self.comm().shared_failure():
            tuning = any(is_any(each, *TUNERS) for each in trainer.callbacks)
            data = training_data(trainer, keep=not tuning)  # a tuner changes the batch size
        return TrainerRunner(trainer, data, inputs, targets, mask)

    def log(self, metrics: dict[str, float]) -> None:
        for logger in self._trainer.loggers:
            logger.log_metrics(metrics, step=self.step)


class TrainerRunner(Runner):
    """A `Runner` with the Trainer's loaders, transfer hooks and precision."""

    def __init__(
        self, trainer: Trainer, data: Any, inputs: Inputs, targets: Entry, mask: Entry
    ) -> None:
        self._trainer = trainer
        self._module = trainer.lightning_module
        self._loaders = getattr(data, "iterables", data)
        super().__init__(self._module, None, inputs, targets, mask)
        # A module need not have a forward method. Its step is then cut short at the layer, ahead
        # of any optimising.
        no_forward = type(self._module).forward.__qualname__ == "LightningModule.forward"
        self.stops_at_layer = inputs is None and no_forward

    def read(self, sampling: Sampling) -> Iterable[Any]:
        combined = CombinedLoader(self._loaders, "max_size_cycle")  # as the Trainer does
        loaders = combined.flattened
        if any(isinstance(each, Iterator) for each in loaders):
            raise ValueError(
                "The training data is an iterator, and reading landmarks from it would take "
                "batches away from training; pass a DataLoader or another re-iterable."
            )
        sampling = replace(sampling, shuffle=sampling.shuffle or len(loaders) > 1)
        divide = shards_loaders(self._trainer)
        combined.flattened = [sample_loader(each, sampling, divide=divide) for each in loaders]
        return (batch for batch, *_ in combined)

    def place(self, batch: Any) -> Any:
        batch = before_transfer(self._module, self._trainer.precision_plugin.convert_input(batch))
        return self._trainer.strategy.batch_to_device(batch, dataloader_idx=0)

    def run(self, batch: Any) -> None:
        with self._trainer.precision_plugin.forward_context():
            if self.stops_at_layer:
                self._training_step(batch)
            else:
                super().run(batch)

    def _training_step(self, batch: Any) -> None:
        step = self._module.training_step
        indexed = is_param_in_hook_signature(step, "batch_idx", min_args=2)
        # Lightning allows no logging from here.
        with replaced(self._module, "log", lambda *args, **kwargs: None):
            step(*((batch, 0) if indexed else (batch,)))
