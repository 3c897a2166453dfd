"""A simulated "cuda" or "mps" device, on any build of torch.

    with simulated("mps") as gpu:
        layer = NystromFeatures(4, 8).to(gpu.device).fit(x)
        gpu.reset()
        layer(x_on_device)
        assert not gpu.reads

The numbers stay in host memory, and a flag on a tensor's storage says that it is on the device.
As on the real thing, operands from both sides are refused, and under "mps" so are float64 and the
operations that torch 2.13 lacks there. Kernels, rounding, streams, NCCL and `torch.compile` are
not simulated.
"""

import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

HOST = torch.device("cpu")

# From the dispatch table in torch's native_functions.yaml. It has no CSR layout either.
MPS_LACKS = {
    *("_linalg_eigh", "_linalg_eigvals", "_linalg_svd", "linalg_eig", "linalg_lstsq"),
    *("linalg_lu_solve", "linalg_ldl_factor_ex", "linalg_matrix_exp", "geqrf", "ormqr"),
    *("_pdist_forward", "frexp", "heaviside", "mode", "put_", "take", "segment_reduce"),
    *("multi_margin_loss", "multi_margin_loss_backward"),
}
# The host waits for these, since it needs a value or the shape of the result.
WAITS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "_linalg_check_errors"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"),
    *("_to_sparse", "_coalesce", "_linalg_eigh", "_linalg_svd"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
PRODUCTS = {"mm", "addmm", "addmm_"}


class Accelerator:
    """The device and its accounts. Each counter is by the line of the package that was running.

    Attributes:
        reads: Copies to the host, and anything else for which the host must wait.
        uploads: Copies to the device.
        double_flops: Arithmetic in float64 matrix products, which most GPUs do slowly.
        operations: The calls of each operation, by its name.
        refusals: What would have been raised, if `lenient`.
    """

    def __init__(self, kind, lenient):
        self.kind, self.device, self.lenient = kind, torch.device(kind, 0), lenient
        self.factories_here = False  # whether tensors that torch makes for itself are the device's
        self.transferring = False
        self.reset()

    def reset(self):
        self.reads, self.uploads, self.double_flops = Counter(), Counter(), Counter()
        self.operations, self.refusals = Counter(), Counter()

    @contextmanager
    def setting(self, flag, value):
        before = getattr(self, flag)
        setattr(self, flag, value)
        try:
            yield
        finally:
            setattr(self, flag, before)

    def holds(self, value):
        return isinstance(value, Tensor) and hasattr(_storage(value), "on_accelerator")

    def is_named(self, place):
        return torch.device(place).type == self.kind

    def claim(self, tensor):
        if self.kind == "mps" and tensor.dtype == torch.float64:
            self.refuse(TypeError("MPS has no float64."))
        if self.kind == "mps" and tensor.layout not in (torch.strided, torch.sparse_coo):
            self.refuse(NotImplementedError(f"MPS has no {tensor.layout}."))
        _storage(tensor).on_accelerator = True
        return tensor

    def refuse(self, error):
        if not self.lenient:
            raise error
        self.refusals[f"{_line()} {error}"] += 1

    def transfer(self, tensor, upward, dtype):
        """A copy on the other side."""
        (self.uploads if upward else self.reads)[_line()] += 1
        if self.kind == "mps" and not upward and dtype == torch.float64:
            self.refuse(TypeError("A copy from MPS is cast there, and MPS has no float64."))
        with self.setting("transferring", True):
            copy = tensor.to(dtype, copy=True)
        return self.claim(copy) if upward else copy


@contextmanager
def simulated(kind, *, free=16 << 30, lenient=False):
    """An `Accelerator` that reports `free` bytes of memory."""
    accelerator = Accelerator(kind, lenient)
    answers = {
        "cuda.mem_get_info": (free, free),
        "cuda.memory_reserved": 0,
        "cuda.memory_allocated": 0,
        "cuda.current_device": 0,
        "mps.recommended_max_memory": free,
        "mps.current_allocated_memory": 0,
    }
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch(f"torch.{name}", return_value=answer))
        stack.enter_context(_Operations(accelerator))
        stack.enter_context(_Placement(accelerator))
        yield accelerator


class _Operations(TorchDispatchMode):
    """Sees each operation, those of backward passes too: checks its operands, flags its results."""

    def __init__(self, accelerator):
        super().__init__()
        self.gpu = accelerator

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        gpu, kwargs, name = self.gpu, kwargs or {}, operation.overloadpacket.__name__
        with torch._C.DisableTorchFunction():
            operands = _tensors(args, kwargs)
            here = any(map(gpu.holds, operands)) if operands else gpu.factories_here
            if gpu.transferring or not here:
                return operation(*args, **kwargs)
            if name == "copy_":
                if gpu.holds(args[0]) != gpu.holds(args[1]):
                    return args[0].copy_(gpu.transfer(args[1], gpu.holds(args[0]), args[0].dtype))
            elif name in INDEXING:
                self.check_indexing(*args[:3])
            elif not name.startswith("_foreach"):
                self.check_operands(name, operands)
            result = operation(*args, **kwargs)
            self.count(operation, name, operands, result)
            for tensor in _tensors(result):
                python_float = not operands and not tensor.ndim and tensor.dtype == torch.float64
                if not python_float and not any(tensor is each for each in operands):
                    gpu.claim(tensor)
            return result

    def check_operands(self, name, operands):
        gpu = self.gpu
        if gpu.kind == "mps" and name in MPS_LACKS:
            gpu.refuse(NotImplementedError(f"MPS has no {name}."))
        mixed = any(each.ndim and not gpu.holds(each) for each in operands)  # scalars may cross
        if mixed or (name.endswith("_") and operands and not gpu.holds(operands[0])):
            gpu.refuse(RuntimeError(f"Expected all tensors to be on the same device in {name}."))

    def check_indexing(self, tensor, indices, values=None):
        gpu = self.gpu
        self.check_operands("index", _tensors(tensor, values))
        for index in _tensors(indices):
            if not gpu.holds(index):
                gpu.uploads[_line()] += 1
            elif index.dtype == torch.bool and (values is None or values.numel() != 1):
                gpu.reads[_line()] += 1

    def count(self, operation, name, operands, result):
        gpu = self.gpu
        if name in WAITS or operation is torch.ops.aten.repeat_interleave.Tensor:
            gpu.reads[_line()] += 1
        if not operation.is_view:
            gpu.operations[name] += 1
        if name in PRODUCTS and result.dtype == torch.float64:
            inner = operands[0 if name == "mm" else 1].shape[1]
            gpu.double_flops[_line()] += 2 * result.numel() * inner


class _Placement(TorchFunctionMode):
    """Sees Python's calls: says where a tensor is, and serves those that name a device."""

    def __init__(self, accelerator):
        super().__init__()
        self.gpu = accelerator

    def __torch_function__(self, function, types, args=(), kwargs=None):
        gpu, kwargs, name = self.gpu, dict(kwargs or {}), getattr(function, "__name__", "")
        first_here = bool(args) and gpu.holds(args[0])
        if name == "__get__" and first_here:
            answers = {"device": gpu.device, "is_cpu": False, f"is_{gpu.kind}": True}
            attribute = getattr(function.__self__, "__name__", "")
            return answers[attribute] if attribute in answers else function(*args)
        if name in ("__get__", "__set__", "_parse_to"):
            return function(*args, **kwargs)
        if function in (Tensor.cpu, Tensor.cuda):
            return self.move(args[0], function is Tensor.cuda)
        if function in (Tensor.to, Tensor.type_as):
            return self.to(*args, **kwargs)
        if name in ("numpy", "__array__", "tolist", "__repr__", "__deepcopy__"):
            return self.outside_torch(name, first_here, lambda: function(*args, **kwargs))
        place = kwargs.get("device")
        if name in FROM_DATA and (place is not None or (name == "new_tensor" and first_here)):
            return self.from_data(function, name, args, kwargs)
        if place is None:
            inside = any(map(gpu.holds, _tensors(args, kwargs)))
            with gpu.setting("factories_here", inside):
                return function(*args, **kwargs)
        kwargs["device"] = HOST if gpu.is_named(place) else place
        with gpu.setting("transferring", True):
            result = function(*args, **kwargs)
        return gpu.claim(result) if gpu.is_named(place) else result

    def to(self, tensor, *args, **kwargs):
        gpu, dtype, upward = self.gpu, None, self.gpu.holds(tensor)
        for each in (*args, *kwargs.values()):
            if isinstance(each, Tensor):
                dtype, upward = each.dtype, gpu.holds(each)
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device):
                if torch.device(each).type == "meta":
                    return tensor.to(*args, **kwargs)
                upward = gpu.is_named(each)
        return self.move(tensor, upward, dtype, kwargs.get("copy", False))

    def move(self, tensor, upward, dtype=None, copy=False):
        if self.gpu.holds(tensor) == upward:
            return tensor.to(dtype or tensor.dtype, copy=copy)
        if not (tensor.requires_grad and torch.is_grad_enabled()):  # vmap refuses `_Transfer`
            return self.gpu.transfer(tensor, upward, dtype or tensor.dtype)
        return _Transfer.apply(tensor, self.gpu, upward, dtype or tensor.dtype)

    def from_data(self, function, name, args, kwargs):
        upward = kwargs.get("device") is None or self.gpu.is_named(kwargs["device"])
        if name != "new_tensor" and isinstance(args[0], Tensor):
            copy = name == "tensor" or bool(kwargs.get("copy"))
            return self.move(args[0], upward, kwargs.get("dtype"), copy)
        if kwargs.get("device") is None or upward:
            kwargs["device"] = HOST
        with self.gpu.setting("transferring", True):
            made = function(*args, **kwargs)
        if not upward:
            return made
        moved = self.gpu.transfer(made.detach(), True, made.dtype)
        return moved.requires_grad_(made.requires_grad)

    def outside_torch(self, name, here, call):
        if here and name in ("numpy", "__array__"):
            self.gpu.refuse(TypeError(f"Can't convert a {self.gpu.kind} tensor to NumPy."))
        if here and name == "tolist":
            self.gpu.reads[_line()] += 1
        with _disable_current_modes():
            result = call()
        return self.gpu.claim(result) if here and name == "__deepcopy__" else result


class _Transfer(torch.autograd.Function):
    """A copy to the other side, whose gradient comes back."""

    @staticmethod
    def forward(context, tensor, gpu, upward, dtype):
        context.way_back = gpu, not upward, tensor.dtype
        return gpu.transfer(tensor, upward, dtype)

    @staticmethod
    def backward(context, gradient):
        gpu, upward, dtype = context.way_back
        return gpu.transfer(gradient, upward, gradient.dtype).to(dtype), None, None, None


def _tensors(*values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple | dict):
            found += _tensors(*(value.values() if isinstance(value, dict) else value))
    return found


def _storage(tensor):
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):  # as under vmap
            tensor = torch._C._functorch.get_unwrapped(tensor)
        if tensor.layout == torch.sparse_coo:
            tensor = tensor._values()
        elif tensor.layout != torch.strided:
            tensor = tensor.detach().values()
        return tensor.untyped_storage()


def _line():
    """The innermost running line of the package, leaving out its helpers for devices."""
    for frame, line in traceback.walk_stack(None):
        _, inside, path = frame.f_code.co_filename.rpartition("/torch_oasis/")
        if inside and path != "_runtime/devices.py":
            return f"{path}:{line}"
    return "elsewhere"
