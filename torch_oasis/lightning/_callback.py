"""The callback that fits and refreshes landmarks during training."""

import math
import time
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.storage import FORMAT_VERSION, check_version
from ._bases import Callback
from ._batches import SideLoader
from ._capture import Collector, Inputs, Layer, Targets
from ._isolation import undisturbed, uses_batch_statistics

_DEFAULT_SAMPLES = 4096
_SHARDED = (
    "FSDPStrategy",
    "DeepSpeedStrategy",
    "ModelParallelStrategy",
    "XLAStrategy",
    "SingleDeviceXLAStrategy",
)
_TUNERS = ("LearningRateFinder", "BatchSizeFinder")
_AVERAGING = ("WeightAveraging", "StochasticWeightAveraging")


class LandmarkRefresh(Callback):
    """Fits every `NystromFeatures` and `SEED` in the model, and refreshes them as it trains.

    Unfitted layers are fitted before sanity validation. Refreshes come at the start of an epoch
    or step, so that a checkpoint never pairs new landmarks with an older score.

    Args:
        every_n_epochs: Epochs between refreshes. None makes only the first fit.
        every_n_steps: Optimizer steps between refreshes. It replaces `every_n_epochs`.
        max_samples: The most rows to choose from, over all ranks. By default 4,096, or four for
            each landmark if that is more.
        min_drift: Skip a refresh unless the residual on fresh rows has grown by this fraction
            since the last one.
        inputs: How to run the model on a batch. By default `module(batch[0])`, or
            `training_step` if there is no `forward`. A key gives
            `module(batch[key])`, and a function is called as `inputs(module, batch)`.
        targets: Where `method="supervised"` finds them: a key, or a function of the batch. By
            default `batch[1]`, or a key such as `"labels"`.
        seed: Fixes the samples.
    """

    def __init__(
        self,
        every_n_epochs: int | None = 1,
        *,
        every_n_steps: int | None = None,
        max_samples: int | None = None,
        min_drift: float | None = None,
        inputs: Inputs = None,
        targets: Targets = None,
        seed: int = 0,
    ) -> None:
        self.every_n_epochs = _optional_count("every_n_epochs", every_n_epochs)
        self.every_n_steps = _optional_count("every_n_steps", every_n_steps)
        self.max_samples = _optional_count("max_samples", max_samples)
        self.min_drift = (
            None if min_drift is None else checks.number("min_drift", min_drift, zero=True)
        )
        self.inputs, self.targets = inputs, targets
        self.seed = checks.count("seed", seed, minimum=0)
        self._epoch = self._step = 0  # of the last refresh, or of the last check for drift
        self._residuals: dict[str, float] = {}

    def setup(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        if _is_any(trainer.strategy, _SHARDED):
            raise ValueError(
                f"LandmarkRefresh cannot serve {type(trainer.strategy).__name__}, because each "
                'rank must hold and run whole layers on its own; use strategy="ddp".'
            )
        if averages_weights(trainer):
            raise ValueError(
                "LandmarkRefresh cannot be combined with weight averaging, because the mean of "
                "different sets of landmarks is meaningless; call layer.fit(rows) before "
                "training and remove LandmarkRefresh, or remove the averaging."
            )
        if any(_is_any(each, _TUNERS) for each in trainer.callbacks):
            # They put themselves first and train in on_fit_start, without the other callbacks.
            trainer.callbacks = [self, *(each for each in trainer.callbacks if each is not self)]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _layers(pl_module):
            checks.warn("LandmarkRefresh found no NystromFeatures or SEED in the model.")
        self._update(trainer, [n for n, layer in _layers(pl_module).items() if not layer.is_fitted])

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
            self._update(trainer, list(_layers(trainer.lightning_module)))
            self._epoch, self._step = trainer.current_epoch, trainer.global_step

    def _update(self, trainer: Trainer, waiting: list[str]) -> None:
        """Take the layers in running order, so that each sees those before it already updated."""
        if not waiting:
            return
        module, layers = trainer.lightning_module, _layers(trainer.lightning_module)
        comm = Comm(torch.distributed.group.WORLD if trainer.world_size > 1 else None)
        slots = max(len(layers[name].indices) for name in waiting)
        quota = math.ceil((self.max_samples or max(_DEFAULT_SAMPLES, 4 * slots)) / comm.size)
        seed, mix = [self.seed, trainer.global_step], uses_batch_statistics(module)
        collector = Collector(trainer, layers, self.inputs, self.targets)
        with undisturbed(module, int(np.random.default_rng([*seed, comm.rank]).integers(2**31))):
            with comm.shared_failure():
                batches = SideLoader(trainer, quota, seed, mix)
            while waiting:
                started = time.perf_counter()
                with comm.shared_failure():
                    found, sample = collector.first(batches, waiting, quota)
                name = next((each for each in comm.gather_json(found) if each is not None), None)
                if name is None:
                    checks.warn(
                        f"Running the model on training batches never called {waiting}, so "
                        "LandmarkRefresh left them alone; see its `inputs` argument."
                    )
                    break
                nothing = [torch.zeros(0, layers[name].in_features, device=module.device)]
                figures = self._update_layer(
                    trainer, comm, name, *(sample if found == name else nothing)
                )
                figures["seconds"] = time.perf_counter() - started
                for logger in trainer.loggers:
                    named = {f"landmarks/{name}/{key}": value for key, value in figures.items()}
                    logger.log_metrics(named, step=trainer.global_step)
                waiting.remove(name)

    def _update_layer(
        self, trainer: Trainer, comm: Comm, name: str, x: Tensor, y: Tensor | None = None
    ) -> dict[str, float]:
        layer = _layers(trainer.lightning_module)[name]
        figures: dict[str, float] = {}
        if self.min_drift is not None and layer.is_fitted and name in self._residuals:
            with comm.shared_failure():
                traces = layer._drift(x).double()
            unexplained, total = comm.sum(traces).tolist()
            figures["fresh_residual"] = fresh = unexplained / (total or 1)
            # The margin keeps round-off in a tiny residual from passing as drift.
            if fresh <= (1 + self.min_drift) * self._residuals[name] + 1e-5:
                return figures
        report = layer._refresh(x, y, comm.group, trainer.optimizers)
        self._residuals[name] = report.residual
        return figures | report._asdict()


def averages_weights(trainer: Any) -> bool:
    """Whether one of the Trainer's callbacks averages the model over steps."""
    return any(_is_any(each, _AVERAGING) for each in trainer.callbacks)


def _layers(model: torch.nn.Module) -> dict[str, Layer]:
    return {name: each for name, each in model.named_modules() if isinstance(each, Layer)}


def _is_any(instance: object, names: tuple[str, ...]) -> bool:
    """By name, since each Lightning package has its own copy of these classes."""
    return any(base.__name__ in names for base in type(instance).__mro__)


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else checks.count(name, value)
