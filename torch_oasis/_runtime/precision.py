"""Keep the arithmetic at float32 or better, whatever mode the caller is in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import reduce
from typing import Any

import torch

HOST = torch.device("cpu")


def working(*dtypes: torch.dtype) -> torch.dtype:
    """The narrowest dtype that holds all of `dtypes` and is at least float32."""
    return reduce(torch.promote_types, dtypes, torch.float32)


def widest(device: torch.device) -> torch.dtype:
    """The dtype for running sums. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def default_device() -> torch.device:
    """Where new state goes. Fitting cannot fill "meta" tensors, so those stay on the host."""
    device = torch.get_default_device()
    return HOST if device.type == "meta" else device


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend autocast, and TF32 or bfloat16 matrix products.

    Both keep about three digits, and the inverse of a Cholesky factor amplifies the loss.
    """
    if torch.compiler.is_compiling():
        return torch.autocast(device.type, enabled=False)
    return _eager_full_precision(device)


@contextmanager
def _eager_full_precision(device: torch.device) -> Iterator[None]:
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        found = backend.matmul.fp32_precision
        if found in ("tf32", "bf16"):
            stack.callback(setattr, backend.matmul, "fp32_precision", found)
            backend.matmul.fp32_precision = "ieee"
        yield


@contextmanager
def fitting() -> Iterator[None]:
    """Record no gradients, yet make ordinary tensors that can be trained through later."""
    with torch.inference_mode(False), torch.no_grad():
        yield
