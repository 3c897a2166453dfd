"""The callback that fits and refreshes landmarks during training."""

from collections.abc import Iterable
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import nn

from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.storage import FORMAT_VERSION, check_version
from .._training.batches import Entry, Inputs
from .._training.layers import Layer, all_layers, chosen_layers
from .._training.refresh import refresh_layers
from .._training.wrappers import is_any
from ._bases import Callback
from ._private import forget_training_data, training_data
from ._runner import TrainerRunner

_UNSERVED = ("FSDPStrategy", "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy")
_TUNERS = ("LearningRateFinder", "BatchSizeFinder")
_AVERAGING = ("WeightAveraging", "StochasticWeightAveraging")


class LandmarkRefresh(Callback):
    """Does what `refresh_landmarks` does, on a schedule, with the Trainer's training data.

    Unfitted layers are fitted before sanity validation. Refreshes come at the start of an epoch
    or step, so that a checkpoint never pairs new landmarks with an older score.

    Args:
        every_n_epochs: Epochs between refreshes. None makes only the first fit.
        every_n_steps: Optimizer steps between refreshes. It replaces `every_n_epochs`.
        min_drift: Skip a refresh unless the residual on fresh rows has grown by this fraction
            since the last one.
        inputs: As in `refresh_landmarks`, like the other arguments. A module with no `forward`
            is run through its `training_step`.
    """

    # Pickles of the first release lack these.
    mask: Entry = None
    layers: list[nn.Module | str] | None = None

    def __init__(
        self,
        every_n_epochs: int | None = 1,
        *,
        every_n_steps: int | None = None,
        max_samples: int | None = None,
        min_drift: float | None = None,
        inputs: Inputs = None,
        targets: Entry = None,
        mask: Entry = None,
        layers: Iterable[nn.Module | str] | nn.Module | str | None = None,
        seed: int = 0,
    ) -> None:
        self.every_n_epochs = _optional_count("every_n_epochs", every_n_epochs)
        self.every_n_steps = _optional_count("every_n_steps", every_n_steps)
        self.max_samples = _optional_count("max_samples", max_samples)
        self.min_drift = (
            None if min_drift is None else checks.number("min_drift", min_drift, zero=True)
        )
        self.inputs, self.targets, self.mask = inputs, targets, mask
        if layers is not None:
            self.layers = [layers] if isinstance(layers, nn.Module | str) else list(layers)
        self.seed = checks.count("seed", seed, minimum=0)
        self._epoch = self._step = 0  # of the last refresh, or of the last check for drift
        self._residuals: dict[str, float] = {}

    @property
    def state_key(self) -> str:
        """Lightning takes two callbacks, for different layers, only if their keys differ."""
        if self.layers is None:
            return super().state_key
        names = [each if isinstance(each, str) else type(each).__name__ for each in self.layers]
        return f"{super().state_key}({names}, {self.every_n_epochs}, {self.every_n_steps})"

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
        early = [i for i, each in enumerate(ahead) if is_any(each, "ModelSummary", *_TUNERS)]
        if early:
            others = [each for each in trainer.callbacks if each is not self]
            trainer.callbacks = [*others[: early[0]], self, *others[early[0] :]]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not all_layers(pl_module):
            checks.warn(
                "LandmarkRefresh found no NystromFeatures, KernelHead or SEED in the model."
            )
        chosen = self._chosen(trainer)
        self._update(trainer, {name: each for name, each in chosen.items() if not each.is_fitted})

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._step > trainer.global_step:  # the callback has served another Trainer
            self._epoch = self._step = 0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refresh_if_due(trainer)

    def on_train_batch_start(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        # Epochs are checked here too: a run resumed from an epoch's last batch skips that hook.
        self._refresh_if_due(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "epoch": self._epoch,
            "step": self._step,
            "residuals": dict(self._residuals),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version(state_dict["format_version"], "This LandmarkRefresh state")
        self._epoch, self._step = state_dict["epoch"], state_dict["step"]
        self._residuals = dict(state_dict["residuals"])

    def _refresh_if_due(self, trainer: Trainer) -> None:
        # The step moves only when the optimizer does, so this never splits accumulated gradients.
        period, now, last = self.every_n_steps, trainer.global_step, self._step
        if period is None:
            period, now, last = self.every_n_epochs, trainer.current_epoch, self._epoch
        if period is not None and now // period > last // period:
            self._update(trainer, self._chosen(trainer))
            self._epoch, self._step = trainer.current_epoch, trainer.global_step

    def _chosen(self, trainer: Trainer) -> dict[str, Layer]:
        return chosen_layers(trainer.lightning_module, self.layers, trainer.optimizers)

    def _update(self, trainer: Any, layers: dict[str, Layer]) -> None:
        if not layers:
            return
        group = torch.distributed.group.WORLD if trainer.world_size > 1 else None
        comm = Comm(group, trainer.strategy.root_device)
        with comm.shared_failure():
            tuning = any(is_any(each, *_TUNERS) for each in trainer.callbacks)
            data = training_data(trainer, keep=not tuning)  # a tuner changes the batch size
        runner = TrainerRunner(trainer, data, self.inputs, self.targets, self.mask)
        seed, tolerated = [self.seed, trainer.global_step], self._tolerated()
        results = refresh_layers(
            runner, layers, comm, trainer.optimizers, self.max_samples, seed, tolerated
        )
        for name, figures in results.items():
            if "residual" in figures:
                self._residuals[name] = figures["residual"]
            for logger in trainer.loggers:
                named = {f"landmarks/{name}/{key}": value for key, value in figures.items()}
                logger.log_metrics(named, step=trainer.global_step)

    def _tolerated(self) -> dict[str, float]:
        """The residual on fresh rows up to which each layer has not drifted."""
        if self.min_drift is None:
            return {}
        # The margin keeps round-off in a tiny residual from passing as drift.
        return {name: (1 + self.min_drift) * last + 1e-5 for name, last in self._residuals.items()}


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


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else checks.count(name, value)
