"""Run a model on a batch, and record the inputs of the layers that wait for a refresh."""

from collections.abc import Collection
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from torch import Tensor

from .._runtime.comm import Comm
from .._runtime.precision import working
from .isolation import replaced, training_branches
from .layers import Layer, all_layers, blank_output, is_score
from .parallel import reshard, sharded_parts
from .runner import Runner

# For each layer that ran, in running order, the input of each of its calls.
Calls = dict[str, list[Tensor]]


class _Stop(BaseException):
    """Ends a forward pass at a layer. Users' handlers let it through."""


class Listener:
    """Runs the model in eval mode or, if no waiting layer is called there, in training mode.

    An unfitted layer gives zeros, so that the same run can reach the layers beside it. What is
    recorded after the first layer may therefore be wrong, and the caller must check it.
    """

    def __init__(self, runner: Runner, waiting: Collection[str], comm: Comm) -> None:
        self.layers = all_layers(runner.model)
        self._runner = runner
        self._waiting = set(waiting)
        self._comm = comm
        self._sharded = bool(sharded_parts(runner.model))
        self._training: bool | None = None  # the mode that reaches a layer, once it is known
        self._last_batch: Any = None
        self._calls: Calls = {}
        self._gave_zeros = False

    def calls(self, batch: Any) -> Calls:
        """What the waiting layers receive when the model runs on a placed batch."""
        calls = self._run_in_step(batch, training=bool(self._training))
        if self._training is not None:
            return calls
        if calls:
            self._training = False
            return calls
        try:
            calls = self._run_in_step(batch, training=True)
        except Exception:  # in training mode many models ask for labels, which they were not given
            self._training = False
        if calls:
            self._training = True
        return calls

    def finish(self) -> None:
        """Wait for the other ranks. Under FSDP this one repeats a batch while they still run."""
        while self._sharded and self._any_rank_runs(False):
            self._run(self._last_batch, training=bool(self._training))

    def _run_in_step(self, batch: Any, training: bool) -> Calls:
        if self._sharded:
            self._any_rank_runs(True)
        self._last_batch = batch
        return self._run(batch, training)

    def _run(self, batch: Any, training: bool) -> Calls:
        model = self._runner.model
        self._calls = {}
        self._gave_zeros = False
        with ExitStack() as stack:
            stack.callback(reshard, model)
            for name, layer in self.layers.items():
                record = partial(self._record, name)
                stack.enter_context(layer.register_forward_pre_hook(record, with_kwargs=True))
                if not layer.is_fitted:
                    stack.enter_context(replaced(layer, "forward", partial(self._zeros, name)))
            if training:
                waiting = [self.layers[name] for name in self._waiting]
                stack.enter_context(training_branches(model, waiting))
            try:
                with suppress(_Stop):
                    self._runner.run(batch)
            except Exception:
                # If the zeros are not to blame, the error comes again once the layer is fitted.
                if self._sharded or not self._gave_zeros:
                    raise
        return self._calls

    def _record(self, name: str, layer: Layer, args: Any, kwargs: Any) -> None:
        if name not in self._waiting:
            return
        # A later call of an unfitted layer may be fed by the zeros that it gave.
        if layer.is_fitted or name not in self._calls:
            x = _input(*args, **kwargs).detach().to_dense()
            self._calls.setdefault(name, []).append(x.to(working(x.dtype), copy=True))
        if self._runner.stops_at_layer:
            self._stop()

    def _zeros(self, name: str, x: Tensor, **options: Any) -> Tensor:
        """The forward pass of an unfitted layer."""
        stays_unfitted = name not in self._waiting and not is_score(self.layers[name])
        if stays_unfitted or self._calls.keys() == self._waiting:
            self._stop()
        self._gave_zeros = True
        return blank_output(self.layers[name], x)

    def _stop(self) -> None:
        if not self._sharded:  # FSDP must finish a forward pass that it has begun
            raise _Stop

    def _any_rank_runs(self, runs: bool) -> bool:
        notes = self._comm.exchange([runs, runs or self._last_batch is not None])
        willing, able = zip(*notes, strict=True)
        if any(willing) and not all(able):
            raise ValueError(
                f"rank {able.index(0)} has no batch, and a sharded model runs on all ranks or "
                "none; give every rank some data."
            )
        return any(willing)


def _input(x: Tensor, **options: Any) -> Tensor:
    return x
