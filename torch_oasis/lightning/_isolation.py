"""Run a model on the side, and leave no trace in it or in the training run."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning.utilities.seed import isolate_rng
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm


def uses_batch_statistics(model: nn.Module) -> bool:
    """Whether a row's encoding depends on its batch during training."""
    return any(isinstance(each, _BatchNorm) and each.training for each in model.modules())


@contextmanager
def undisturbed(model: nn.Module, seed: int) -> Iterator[None]:
    """Run the model without dropout, and leave its modes, statistics and random state as found.

    BatchNorm in training mode keeps using the batch's statistics. Its running ones are
    meaningless before training, and landmarks chosen under them would miss the real inputs.
    """

    def hide_statistics(norm: nn.Module, args: Any) -> None:
        # Without them, eval mode uses the batch's own and skips SyncBatchNorm's collective.
        # This is a hook because a lazy module makes them at its first call.
        for name in ("running_mean", "running_var"):
            if (found := getattr(norm, name)) is not None:
                stack.callback(setattr, norm, name, found)
                setattr(norm, name, None)

    with ExitStack() as stack:
        stack.enter_context(isolate_rng())
        stack.enter_context(torch.no_grad())
        # Compiled code ignores hooks that were added after it was traced.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        # torch.manual_seed would also reseed accelerators that isolate_rng does not restore.
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed)
        random.seed(seed)
        for each in model.modules():
            if isinstance(each, _BatchNorm) and each.training:
                stack.callback(each.register_forward_pre_hook(hide_statistics).remove)
            stack.callback(setattr, each, "training", each.training)
            each.training = False
        yield


@contextmanager
def unlogged(module: nn.Module) -> Iterator[None]:
    """Make a LightningModule's `log` do nothing."""
    vars(module)["log"] = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del vars(module)["log"]
