"""The last step of every fit, and the only one that changes the module."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from . import checks
from .comm import Comm
from .devices import move
from .module import Fitted
from .precision import fitting
from .sharding import is_sharded, sharded_like
from .tracing import is_fsdp2_managed, own_tensors

# New values of a module's attributes. As in a state dict, "layer.landmarks" is a child's.
State = dict[str, Any]


def under(child: str, state: State) -> State:
    """A child's state, as a part of its parent's."""
    return {f"{child}.{name}": value for name, value in state.items()}


def install(module: nn.Module, state: State, comm: Comm) -> None:
    """Write the first rank's `state` into the module, on all ranks or on none.

    Tensors are overwritten in place, so that optimizers and compiled graphs keep seeing them.
    """
    with fitting(), comm.shared_failure():
        writes = [_prepare(module, key, value, comm) for key, value in state.items()]
    writes += [each._after_change for each in module.modules() if isinstance(each, Fitted)]
    try:
        for write in writes:
            write()
    except KeyboardInterrupt:  # the other ranks are writing too, so the way out is to finish
        for write in writes:
            write()
        raise


def _prepare(module: nn.Module, key: str, value: Any, comm: Comm) -> Callable[[], None]:
    """One write, with all that could fail about it done beforehand."""
    path, _, name = key.rpartition(".")
    owner = module.get_submodule(path)
    if not isinstance(value, Tensor):
        return partial(setattr, owner, name, value)
    assert isinstance(owner, Fitted)
    name, value = owner._as_stored(name, value)
    own = own_tensors(owner).get(name)
    if own is None:
        raise RuntimeError(
            f"This {type(owner).__name__} needs a new {name}, but that is computed from other "
            "tensors, as under weight_norm, spectral_norm or prune, and would not keep the new "
            "values. Remove the parametrization for this call, or leave the module as it is."
        )
    if isinstance(own, nn.Parameter) and is_fsdp2_managed(owner) and not is_sharded(own):
        checks.warn(
            f"FSDP has this layer's parameters gathered, and will discard the new {name} "
            "with them; call reshard() first, or use refresh_landmarks(model, loader)."
        )
    value = sharded_like(own, comm.broadcast(move(value, own.device)))
    return partial(owner._assign, name, value)
