"""Every use of a private name of Lightning's. None of these has a public equal."""

import copy
import sys
from typing import Any

from pytorch_lightning import LightningModule, Trainer


def attached_trainer(module: LightningModule) -> Any:
    """The module's Trainer, or None, also while the module is being constructed."""
    return vars(module).get("_trainer")


def training_data(trainer: Trainer, *, keep: bool) -> Any:
    """What `train_dataloader` returned.

    Args:
        keep: If it must be called because training has not begun, have the Trainer's first call
            give the same result. Each call may serve other data.
    """
    if trainer.train_dataloader is not None:
        return trainer.train_dataloader
    source = trainer.fit_loop._data_source
    # This records the arguments of loaders, which Lightning needs in order to shard them.
    data = sys.modules[type(source).__module__]._request_dataloader(source)

    def once() -> Any:
        forget_training_data(trainer)
        return data

    if keep:
        vars(source)["dataloader"] = once
    return data


def forget_training_data(trainer: Trainer) -> None:
    """Drop what `training_data` kept."""
    vars(trainer.fit_loop._data_source).pop("dataloader", None)


def shards_loaders(trainer: Trainer) -> bool:
    """Whether the Trainer divides the dataset of a plain loader among the ranks."""
    return trainer._accelerator_connector.use_distributed_sampler


def before_transfer(module: LightningModule, batch: Any) -> Any:
    """The batch after the `on_before_batch_transfer` of the module or its data module."""
    return module._on_before_batch_transfer(batch, dataloader_idx=0)


def replace_initial_settings(module: Any) -> None:
    """Make the present `hparams` those that loggers record."""
    module._hparams_initial = copy.deepcopy(module.hparams)
