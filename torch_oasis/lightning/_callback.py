"""The callback that fits and refreshes landmarks during training."""

from typing import Any

from pytorch_lightning import LightningModule, Trainer

from .._runtime.wrappers import is_any
from .._training.schedule import Schedule
from ._bases import Callback
from ._loop import TUNERS, TrainerLoop
from ._private import forget_training_data

_UNSERVED = ("FSDPStrategy", "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy")
_AVERAGING = ("WeightAveraging", "StochasticWeightAveraging")


class LandmarkRefresh(Schedule, Callback):
    """Does what `refresh_landmarks` does, on a schedule, with the Trainer's training data.

    Unfitted layers are fitted before sanity validation. Refreshes come at the start of an epoch
    or step, so that a checkpoint never pairs new landmarks with an older metric. A
    `NoveltyScore` is refreshed at the end instead, ahead of validation, and when training ends.

    Args:
        every_n_epochs: Epochs between refreshes. None makes only the first fit.
        every_n_steps: Optimizer steps between refreshes. It replaces `every_n_epochs`.
        min_drift: Skip a refresh unless the residual on fresh rows has grown by this fraction
            since the last one.
        inputs: As in `refresh_landmarks`, like the other arguments. A module with no `forward`
            is run through its `training_step`.

    Example:
        >>> from torch_oasis.lightning import LandmarkRefresh
        >>> callbacks = [LandmarkRefresh(every_n_steps=500)]  # for Trainer(callbacks=...)
    """

    @property
    def state_key(self) -> str:
        """Lightning takes two callbacks, for different layers, only if their keys differ."""
        return self._key()

    def setup(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        forget_training_data(trainer)  # an earlier fit may have ended before it read them
        _check_strategy(trainer.strategy)
        if averages_weights(trainer):
            raise ValueError(
                "LandmarkRefresh cannot be combined with weight averaging, because the mean of "
                "different sets of landmarks is meaningless; call layer.fit(rows) before "
                "training and remove LandmarkRefresh, or remove the averaging."
            )
        # These run the model in on_fit_start, so the first fit must come before them.
        ahead = trainer.callbacks[: trainer.callbacks.index(self)]
        early = [i for i, each in enumerate(ahead) if is_any(each, "ModelSummary", *TUNERS)]
        if early:
            others = [each for each in trainer.callbacks if each is not self]
            trainer.callbacks = [*others[: early[0]], self, *others[early[0] :]]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._before_training(TrainerLoop(trainer))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if max(self._step, self._scored_step or 0) > trainer.global_step:
            self._epoch = self._step = 0  # the callback has served another Trainer
            self._scored_step = None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._before_step(TrainerLoop(trainer))

    def on_train_batch_start(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        # Epochs are checked here too: a run resumed from an epoch's last batch skips that hook.
        self._before_step(TrainerLoop(trainer))

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        ends_epoch = trainer.is_last_batch
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        ends_run = (ends_epoch and last_epoch) or trainer.global_step == trainer.max_steps
        self._after_step(TrainerLoop(trainer), ends_epoch=ends_epoch, ends_run=ends_run)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._after_step(TrainerLoop(trainer), ends_run=True)  # it may have been stopped early


def averages_weights(trainer: Any) -> bool:
    """Whether one of the Trainer's callbacks averages the model over steps."""
    return any(is_any(each, *_AVERAGING) for each in trainer.callbacks)


def _check_strategy(strategy: Any) -> None:
    has_mesh = is_any(strategy, "ModelParallelStrategy")
    if has_mesh and strategy.device_mesh["tensor_parallel"].size() > 1:
        refused = "tensor parallelism"
    elif is_any(strategy, *_UNSERVED):
        refused = type(strategy).__name__
    else:
        return
    raise ValueError(
        f"LandmarkRefresh cannot serve {refused}, because each rank must hold and run whole "
        'layers; use strategy="ddp", or ModelParallelStrategy with tensor_parallel_size=1.'
    )
