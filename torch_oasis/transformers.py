"""Landmarks under Hugging Face's `Trainer`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch.optim import Optimizer

from ._runtime import checks
from ._runtime.comm import Comm
from ._training.batches import Entry, Inputs
from ._training.isolation import keeping_modes
from ._training.parallel import check_whole_layers
from ._training.runner import Runner
from ._training.schedule import Schedule

if TYPE_CHECKING:
    from transformers import TrainerCallback
else:
    TrainerCallback = checks.extra("transformers", "pretrained").TrainerCallback

__all__ = ["LandmarkRefreshCallback"]


class LandmarkRefreshCallback(Schedule, TrainerCallback):
    """Does what `refresh_landmarks` does, on a schedule, with the `Trainer`'s training data.

    Unfitted layers are fitted as training begins, ahead of `eval_on_start`. Refreshes come before
    the first step of an epoch. A `NoveltyScore` is refreshed after the last step instead, ahead of
    evaluation, and when training ends. The schedule is stored in checkpoints, so a resumed run
    refreshes at the same steps, and on the same rows, as one that never stopped.

    Args:
        every_n_epochs: Epochs between refreshes. None makes only the first fit.
        every_n_steps: Optimizer steps between refreshes. It replaces `every_n_epochs`.
        min_drift: Skip a refresh unless the residual on fresh rows has grown by this fraction
            since the last one.
        inputs: As in `refresh_landmarks`, like the other arguments.

    Example:
        >>> from torch_oasis.transformers import LandmarkRefreshCallback
        >>> callbacks = [LandmarkRefreshCallback(every_n_steps=500)]  # for Trainer(callbacks=...)
    """

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        _check_parallelism(args)
        check_whole_layers(parts["model"], type(self).__name__)
        self._unlogged: dict[str, float] = {}
        self._start_afresh()
        if stored := state.stateful_callbacks.get(self._entry()):
            self.load_state_dict(stored)
        with self._loop(args, state, parts) as loop:
            self._before_training(loop)

    def on_step_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        # Not `on_epoch_begin`, which comes again when a run resumes in the middle of an epoch.
        if self._period_is_over(_epochs_over(state), state.global_step):
            with self._loop(args, state, parts) as loop:
                self._before_step(loop)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        ends_run = control.should_training_stop
        if ends_run or self._period_is_over(_epochs_over(state), state.global_step):
            with self._loop(args, state, parts) as loop:
                self._after_step(loop, ends_run=ends_run)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if args.load_best_model_at_end:
            self._scored_step = None  # the weights are those of another step
        with self._loop(args, state, parts) as loop:
            self._after_step(loop, ends_run=True)

    def on_log(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        # A callback cannot start a record of its own, so the figures join the Trainer's next one.
        if self._unlogged and state.log_history:
            state.log_history[-1].update(self._unlogged)
            self._unlogged.clear()

    @contextmanager
    def _loop(self, args: Any, state: Any, parts: dict[str, Any]) -> Iterator["_TrainerLoop"]:
        """The run with its model in training mode, which a load or an evaluation has left."""
        with keeping_modes(parts["model"]):
            parts["model"].train()
            yield _TrainerLoop(args, state, parts, self._unlogged)
        state.stateful_callbacks[self._entry()] = self.state_dict()

    def _entry(self) -> str:
        """Where `trainer_state.json` keeps the schedule.

        Under the bare class name, `restore_callback_states_from_checkpoint` would build the
        callback anew from JSON, which cannot hold the functions and modules that it was given.
        """
        return f"torch_oasis.{self._key()}"


class _TrainerLoop:
    """The `Loop` of a `Trainer`, from what it passes to a callback."""

    def __init__(
        self, args: Any, state: Any, parts: dict[str, Any], unlogged: dict[str, float]
    ) -> None:
        self.model = parts["model"]
        self.optimizers: Sequence[Optimizer] = [parts["optimizer"]]
        self.epoch = _epochs_over(state)
        self.step: int = state.global_step
        self._args = args
        self._loader = parts["train_dataloader"]
        self._unlogged = unlogged

    def comm(self) -> Comm:
        group = torch.distributed.group.WORLD if self._args.world_size > 1 else None
        return Comm(group, self._args.device)

    def runner(self, inputs: Inputs, targets: Entry, mask: Entry) -> Runner:
        return Runner(self.model, self._loader, inputs, targets, mask)

    def log(self, metrics: dict[str, float]) -> None:
        self._unlogged.update(metrics)


def _epochs_over(state: Any) -> int:
    return int(state.epoch or 0)


def _check_parallelism(args: Any) -> None:
    config = getattr(args, "parallelism_config", None)
    if args.deepspeed:
        refused = "DeepSpeed"
    elif config is not None and config.non_data_parallel_size > 1:
        refused = "tensor or sequence parallelism"
    else:
        return
    raise ValueError(
        f"LandmarkRefreshCallback cannot serve {refused}, because each rank must hold and run "
        "whole layers; use DDP or FSDP2."
    )
