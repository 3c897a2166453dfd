"""Resume training from a checkpoint of release 0.1, in which a learned bandwidth was a scalar.

The parameter now has shape `(1,)`. Optimizers load their running averages without a look at
shapes, and then fail to step. A module cannot find its optimizers, so a hook on all of them
reshapes those averages. It exists only in a process that has loaded such a state.
"""

from functools import cache
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakTensorKeyDictionary

_SCALARS = ("step", "mu_product", "eta", "mu")  # whatever the shape of the parameter


def reshape_at_next_step(parameter: Tensor) -> None:
    """Give the optimizer's state for this parameter the parameter's shape, before it is used."""
    _waiting()[parameter] = None


@cache
def _waiting() -> WeakTensorKeyDictionary:
    register_optimizer_step_pre_hook(_reshape)
    return WeakTensorKeyDictionary()


def _reshape(optimizer: Optimizer, *arguments: Any) -> None:
    for parameter in [each for each in _waiting() if each in optimizer.state]:
        state = optimizer.state[parameter]
        for name, value in state.items():
            if isinstance(value, Tensor) and not value.ndim and name not in _SCALARS:
                state[name] = value.reshape(parameter.shape)
        del _waiting()[parameter]
