"""When a training run fits and refreshes its layers. Every framework's callback builds on this."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from torch import nn
from torch.optim import Optimizer

from .._runtime import checks
from .._runtime.comm import Comm
from .._runtime.storage import FORMAT_VERSION, check_version
from .batches import Entry, Inputs
from .layers import LAYER_KINDS, Layer, all_layers, chosen_layers, is_score
from .refresh import refresh_layers
from .runner import Runner

# Keeps round-off in a tiny residual from passing as drift.
_DRIFT_MARGIN = 1e-5


class Loop(Protocol):
    """A framework's training run, as it stands when a callback is called."""

    model: nn.Module
    optimizers: Sequence[Optimizer]
    epoch: int  # the number of epochs that are over
    step: int  # the number of optimizer steps taken

    def comm(self) -> Comm:
        """The ranks that train together."""

    def runner(self, inputs: Inputs, targets: Entry, mask: Entry) -> Runner:
        """What reads the training data and runs the model on it."""

    def log(self, metrics: dict[str, float]) -> None:
        """Hand figures to the run's loggers."""


class Schedule:
    """A callback's settings, and its place in the run. The callback's hooks call these methods.

    Validation and checkpoints come between one period's last step and the next one's first. A
    layer that trains is refreshed after them, so that they see the landmarks that it was trained
    with. A `NoveltyScore` is refreshed before them, so that they see one that fits the encoder.
    """

    # Pickles of the first release lack these.
    mask: Entry = None
    layers: list[nn.Module | str] | None = None
    _scored_step: int | None = None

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
        self.inputs = inputs
        self.targets = targets
        self.mask = mask
        if layers is not None:
            self.layers = [layers] if isinstance(layers, nn.Module | str) else list(layers)
        self.seed = checks.count("seed", seed, minimum=0)
        self._start_afresh()

    def state_dict(self) -> dict[str, Any]:
        """Where the schedule stands, for a checkpoint."""
        return {
            "format_version": FORMAT_VERSION,
            "epoch": self._epoch,
            "step": self._step,
            "scored_step": self._scored_step,
            "residuals": dict(self._residuals),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from where `state_dict` was taken."""
        check_version(state_dict["format_version"], f"This {type(self).__name__} state")
        self._epoch = state_dict["epoch"]
        self._step = state_dict["step"]
        self._scored_step = state_dict.get("scored_step")
        self._residuals: dict[str, float] = dict(state_dict["residuals"])

    def _start_afresh(self) -> None:
        self._epoch = 0  # of the last refresh, or of the last check for drift
        self._step = 0
        self._scored_step = None  # the same for the scores
        self._residuals = {}  # each layer's, on the rows of its last refresh

    def _key(self) -> str:
        """A name in checkpoints that tells apart two callbacks for different layers."""
        name = type(self).__qualname__
        if self.layers is None:
            return name
        layers = [each if isinstance(each, str) else type(each).__name__ for each in self.layers]
        return f"{name}({layers}, {self.every_n_epochs}, {self.every_n_steps})"

    def _before_training(self, loop: Loop) -> None:
        """Fit the layers that have no landmarks yet."""
        if not all_layers(loop.model):
            checks.warn(f"{type(self).__name__} found no {LAYER_KINDS} in the model.")
        chosen = self._chosen(loop)
        self._refresh(loop, {name: each for name, each in chosen.items() if not each.is_fitted})

    def _before_step(self, loop: Loop) -> None:
        """Refresh if a new period has begun.

        The step moves only when the optimizer does, so this never splits accumulated gradients.
        """
        if self._period_is_over(loop.epoch, loop.step):
            self._refresh(loop, self._chosen(loop))
            self._epoch = loop.epoch
            self._step = loop.step

    def _after_step(self, loop: Loop, *, ends_epoch: bool = False, ends_run: bool = False) -> None:
        """Refresh the scores if a period has ended, or the whole run.

        Args:
            ends_epoch: Whether an epoch is over that the loop does not count yet.
        """
        if ends_run or self._period_is_over(loop.epoch + ends_epoch, loop.step):
            chosen = self._chosen(loop)
            self._refresh(loop, {name: each for name, each in chosen.items() if is_score(each)})

    def _period_is_over(self, epoch: int, step: int) -> bool:
        if self.every_n_steps is not None:
            return step // self.every_n_steps > self._step // self.every_n_steps
        if self.every_n_epochs is not None:
            return epoch // self.every_n_epochs > self._epoch // self.every_n_epochs
        return False

    def _chosen(self, loop: Loop) -> dict[str, Layer]:
        return chosen_layers(loop.model, self.layers, loop.optimizers)

    def _refresh(self, loop: Loop, layers: dict[str, Layer]) -> None:
        if self._scored_step == loop.step:
            layers = {name: each for name, each in layers.items() if not _is_fitted_score(each)}
        if not layers:
            return
        results = refresh_layers(
            loop.runner(self.inputs, self.targets, self.mask),
            layers,
            loop.comm(),
            optimizers=loop.optimizers,
            max_samples=self.max_samples,
            seed=[self.seed, loop.step],
            tolerated=self._tolerated(),
        )
        if any(map(is_score, layers.values())):
            self._scored_step = loop.step
        for name, figures in results.items():
            if "residual" in figures:
                self._residuals[name] = figures["residual"]
            loop.log({f"landmarks/{name}/{key}": value for key, value in figures.items()})

    def _tolerated(self) -> dict[str, float]:
        """The residual on fresh rows up to which each layer has not drifted."""
        if self.min_drift is None:
            return {}
        growth = 1 + self.min_drift
        return {name: growth * last + _DRIFT_MARGIN for name, last in self._residuals.items()}


def _is_fitted_score(layer: Layer) -> bool:
    return is_score(layer) and layer.is_fitted


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else checks.count(name, value)
