"""See through what DDP, Lightning, Accelerate and the compiler put around users' objects."""

from typing import Any

from .tracing import COMPILED_MODULE

# Each wrapper's class, and the attribute that holds the model, loader or optimizer inside it.
_WRAPPERS = {
    "DistributedDataParallel": "module",
    "DataParallel": "module",
    "OptimizedModule": COMPILED_MODULE,
    "_FabricModule": "module",
    "_FabricDataLoader": "_dataloader",
    "DataLoaderAdapter": "base_dataloader",
    "AcceleratedOptimizer": "optimizer",
    "ZeroRedundancyOptimizer": "optim",  # it holds the state of this rank's parameters
}


def is_any(instance: object, *names: str) -> bool:
    """`isinstance` by the names of classes, whose packages need then not be imported."""
    return any(base.__name__ in names for base in type(instance).__mro__)


def unwrapped(thing: Any) -> Any:
    """The model, loader or optimizer that does the work, inside any number of wrappers."""
    for wrapper, attribute in _WRAPPERS.items():
        if is_any(thing, wrapper) and hasattr(thing, attribute):
            return unwrapped(getattr(thing, attribute))
    return thing
