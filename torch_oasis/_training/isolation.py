"""Run a model outside its training steps, and leave no trace in it or in the training run."""

import random
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from .._runtime.precision import fitting
from .._runtime.tracing import BatchNorm, RunningNorm
from .._runtime.wrappers import unwrapped
from .layers import device_of

_WITHOUT_STATISTICS = {"running_mean": None, "running_var": None, "track_running_stats": False}


def uses_batch_statistics(model: nn.Module) -> bool:
    """Whether a row's encoding depends on its batch during training."""
    return any(isinstance(each, BatchNorm) and each.training for each in model.modules())


@contextmanager
def undisturbed(model: nn.Module, seed: int, *, batch_statistics: bool) -> Iterator[None]:
    """Run the model without dropout, and leave its modes, statistics and random state as found.

    Args:
        batch_statistics: Whether a norm in training mode keeps using those of the batch, so that
            a layer gets the inputs that it will train on. Otherwise it uses its running ones.
    """

    def hide_statistics(norm: nn.Module, args: Any) -> None:
        # Without them, eval mode uses the batch's own and skips SyncBatchNorm's collective.
        # This is a hook because a lazy module makes them at its first call.
        if norm.track_running_stats:
            for name, value in _WITHOUT_STATISTICS.items():
                stack.callback(setattr, norm, name, getattr(norm, name))
                setattr(norm, name, value)

    with ExitStack() as stack:
        stack.enter_context(_seeded(seed, device_of(model)))
        stack.enter_context(fitting())
        # Compiled code ignores hooks that were added after it was traced.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        # Older torch would hand the weights that autocast narrowed here, which have no gradient,
        # to a training step inside the same autocast block.
        stack.callback(torch.clear_autocast_cache)
        for each in model.modules():
            if batch_statistics and isinstance(each, RunningNorm) and each.training:
                stack.callback(each.register_forward_pre_hook(hide_statistics).remove)
            if isinstance(each, nn.parallel.DistributedDataParallel | nn.DataParallel):
                # The one would wait for the other ranks, and the other would run copies.
                stack.enter_context(replaced(each, "forward", each.module))
        stack.enter_context(keeping_modes(model))
        for each in model.modules():
            each.training = False  # users override `train`
        yield


@contextmanager
def replaced(owner: object, method: str, stand_in: Any) -> Iterator[None]:
    """Give one object another method for a while."""
    own = vars(owner)
    earlier = {method: own[method]} if method in own else {}
    own[method] = stand_in
    try:
        yield
    finally:
        del own[method]
        own.update(earlier)


@contextmanager
def training_branches(model: nn.Module, layers: Collection[nn.Module]) -> Iterator[None]:
    """Take the `if self.training` branches on the way to these layers. Dropout modules stay off.

    Such a branch may also update a queue or a counter, so the buffers beside it are put back.
    """
    with ExitStack() as stack:
        stack.enter_context(keeping_modes(model))
        for owner in unwrapped(model).modules():
            if owner not in layers and any(each in layers for each in owner.modules()):
                owner.training = True
                for name, buffer in owner.named_buffers(recurse=False):
                    stack.callback(setattr, owner, name, buffer)
                    setattr(owner, name, buffer.clone())
        yield


@contextmanager
def keeping_modes(model: nn.Module) -> Iterator[None]:
    """Put every module back in its present mode afterwards."""
    modes = {each: each.training for each in model.modules()}
    try:
        yield
    finally:
        # Wrappers come first, since they pass their own mode on to the module inside.
        for each, mode in modes.items():
            each.training = mode


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the host, and restore them and the device's afterwards."""
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(random.setstate, random.getstate())
        backend = torch.get_device_module(device)
        if device.type != "cpu" and hasattr(backend, "get_rng_state") and backend.is_available():
            stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        torch.default_generator.manual_seed(seed)  # torch.manual_seed would reseed every device
        np.random.seed(seed)
        random.seed(seed)
        yield
