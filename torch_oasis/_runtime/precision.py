"""Keep the arithmetic at float32 or better, whatever mode the caller is in."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .tracing import in_function_mode, is_exported, rounds_products

HOST = torch.device("cpu")

# The functions that TF32 or bfloat16 may round. The first are linear in their last two operands.
_BILINEAR = ("mm", "bmm", "matmul", "__matmul__", "addmm", "addmm_", "mv", "addmv", "addmv_")
_ROUNDED = (*_BILINEAR, "linear", "einsum", "tensordot", "cdist", "linalg_solve_triangular")


def working(*dtypes: torch.dtype) -> torch.dtype:
    """The narrower of float32 and float64 that holds all the floating ones of `dtypes`."""
    return torch.float64 if torch.float64 in dtypes else torch.float32


def widest(device: torch.device) -> torch.dtype:
    """The dtype for running sums. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def default_device() -> torch.device:
    """Where new state goes. Fitting cannot fill "meta" tensors, so those stay on the host."""
    device = torch.get_default_device()
    return HOST if device.type == "meta" else device


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend autocast, and TF32 or bfloat16 matrix products, for this thread alone.

    Both keep about three digits, and the inverse of a Cholesky factor amplifies the loss.
    """
    kind = device.type
    if kind == "meta":
        return nullcontext()
    if rounds_products(kind) and not in_function_mode(ExactProducts):
        return ExactProducts(kind)
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()


class ExactProducts(TorchFunctionMode):
    """Takes float32 products in a way that neither TF32 nor autocast can spoil.

    torch's own switch would serve, but it belongs to all threads and is no part of a compiled
    graph. So a CPU widens the operands. A GPU may be slow in float64, and instead adds three
    products of parts that TF32 holds almost exactly (Ootomo and Yokota, 2022).
    """

    def __init__(self, device_type: str) -> None:
        super().__init__()
        self._device_type = device_type

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        options = dict(kwargs or {})
        if name not in _ROUNDED or not _all_single(args):
            return function(*args, **options)
        out = options.pop("out", None)
        if name in ("addmm_", "addmv_"):
            function = getattr(torch, name[:-1])
            out = args[0]
        with torch.autocast(self._device_type, enabled=False):
            if self._device_type != "cpu" and name in _BILINEAR and not is_exported(args[-1]):
                result = _by_parts(function, args, options)
            else:
                wide = widest(torch.device(self._device_type))
                operands = [each.to(wide) if isinstance(each, Tensor) else each for each in args]
                result = function(*operands, **options).float()
        return result if out is None else out.copy_(result)


def _all_single(args: Any) -> bool:
    tensors = [each for each in args if isinstance(each, Tensor)]
    single = [each.dtype == torch.float32 and each.layout == torch.strided for each in tensors]
    return bool(single) and all(single)


def _by_parts(function: Callable[..., Tensor], args: Any, options: dict[str, Any]) -> Tensor:
    *base, left, right = args
    left_head, right_head = _head(left), _head(right)
    without_base = {**options, "beta": 0} if base else options
    small = function(*base, left - left_head, right, **without_base)
    small = small + function(*base, left_head, right - right_head, **without_base)
    return function(*base, left_head, right_head, **options) + small


def _head(tensor: Tensor) -> Tensor:
    """The nearest numbers with TF32's ten bits of fraction, of the 23 in float32."""
    bits = tensor.detach().view(torch.int32)
    return ((bits + (1 << 12)) & -(1 << 13)).view(torch.float32)


@contextmanager
def fitting() -> Iterator[None]:
    """Record no gradients, yet make ordinary tensors that can be trained through later."""
    with torch.inference_mode(False), torch.no_grad():
        yield
