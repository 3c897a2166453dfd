"""Whether a computation is being recorded, and the way out to real values while it is.

The package reads torch's private functions and flags here, and nowhere else.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.overrides import _get_current_function_mode_stack
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Whether a function marked `while_compiling` may take a module. torch 2.6 refuses one.
COMPILER_PASSES_MODULES = torch.__version__ >= "2.13"

BatchNorm = _BatchNorm  # of any dimension, also lazy or synchronised
RunningNorm = _NormBase  # those and InstanceNorm: all that may keep running statistics
COMPILED_MODULE = "_orig_mod"  # where the result of `torch.compile` holds the user's module

_PROXY = torch._C._TorchDispatchModeKey.PROXY
_ORDINARY = (Tensor, nn.Parameter)
_precision_of = getattr(torch._C, "_get_fp32_precision_getter", None)


def is_traced(x: Tensor) -> bool:
    """Whether a compiler, an exporter or a transform such as `vmap` is following the work on `x`.

    It then must not branch on values, and some in-place shortcuts are ruled out.
    """
    return (
        is_dynamo_compiling()
        or torch._C._are_functorch_transforms_active()
        or has_tangents()
        or is_exported(x)
        or x.is_meta
        or _checkpoints_selectively()
    )


def _checkpoints_selectively() -> bool:
    """Selective checkpointing keeps some results, and expects the same operations in its replay."""
    if not torch._C._len_torch_dispatch_stack():
        return False
    modes = _get_current_dispatch_mode_stack()
    return any(type(mode).__module__ == "torch.utils.checkpoint" for mode in modes)


def compiles_branches() -> bool:
    """Whether the graph being compiled may branch with `torch.cond`, and write to buffers."""
    return (
        COMPILER_PASSES_MODULES
        and not torch.compiler.is_exporting()
        and not torch._C._are_functorch_transforms_active()
    )


def has_tangents() -> bool:
    """Whether forward-mode differentiation is under way."""
    return forward_ad._current_level >= 0


def is_exported(x: Tensor) -> bool:
    """Whether `torch.export`, `make_fx`, `torch.jit.trace` or ONNX is recording this Python."""
    if is_dynamo_compiling():
        return False
    recording = torch._C._is_tracing() or torch._C._get_dispatch_mode(_PROXY) is not None
    return recording or (type(x) not in _ORDINARY and is_fake(x))


def is_for_onnx() -> bool:
    """Whether an ONNX exporter is at work."""
    return "torch.onnx" in sys.modules and bool(torch.onnx.is_in_onnx_export())


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd follows what is computed from these."""
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)


def original(tensor: Tensor) -> Tensor | None:
    """The tensor itself if it holds values, or else the one that it stands for in an export."""
    if tensor.is_meta or torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return None
    if not is_fake(tensor):
        return tensor
    try:
        memo = tensor.fake_mode.fake_tensor_converter.meta_converter  # type: ignore[attr-defined]
        known = memo.describer.lookup_tensor.items()
        found = [real for real, key in known if memo.tensor_memo.get(key) is tensor]
    except AttributeError:  # another torch may keep these books differently
        return None
    return original(found[0]) if found and found[0] is not tensor else None


@contextmanager
def originals(module: nn.Module) -> Iterator[bool]:
    """Put each tensor's `original` in its place for a while. Yields whether all have one."""
    swaps = []
    for owner in modules_in(module):
        for name, tensor in own_tensors(owner).items():
            real = original(tensor)
            if real is None:
                yield False
                return
            if real is not tensor:
                table: Any = owner._parameters if name in owner._parameters else owner._buffers
                swaps.append((table, name, tensor, real))
    for table, name, _, real in swaps:
        table[name] = real
    try:
        yield True
    finally:
        for table, name, tensor, _ in swaps:
            table[name] = tensor


def untraced(function: Callable[[], T]) -> T:
    """Call a function out of sight of tracers and transforms, which belong to their thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def while_compiling(function: F) -> F:
    """`torch.compiler.assume_constant_result`, without the seconds it takes to import."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def require(condition: Callable[[Tensor], Tensor], buffer: Tensor, message: str) -> None:
    """Raise unless some entry of `condition(buffer)` holds: now, or else when the graph runs."""
    if is_dynamo_compiling():
        torch._assert_async(condition(buffer).any(), message)
        return
    while torch._C._functorch.is_functorch_wrapped_tensor(buffer):
        buffer = torch._C._functorch.get_unwrapped(buffer)
    values = original(buffer)
    if values is not None and not untraced(lambda: bool(condition(values).any())):
        raise RuntimeError(message)


def version(tensor: Tensor) -> int | None:
    """A count of the tensor's in-place changes. Those made in inference mode keep none."""
    return None if tensor.is_inference() else tensor._version


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """A module's own parameters and buffers, ten times as fast as by torch's generators."""
    found = {**module._parameters, **module._buffers}
    return {name: each for name, each in found.items() if each is not None}


def has_parameters(module: nn.Module) -> bool:
    """Whether there is a parameter here or below, likewise."""
    own = (each._parameters.values() for each in modules_in(module))
    return any([each is not None for values in own for each in values])  # noqa: C419


def is_buffer(module: nn.Module, name: str) -> bool:
    """Whether an attribute is a buffer, and not a parameter or a wrapper's stand-in for one."""
    return name in module._buffers


def modules_in(module: nn.Module) -> list[nn.Module]:
    """The module and all below it, likewise."""
    found = [module]
    for child in module._modules.values():
        if child is not None:
            found += modules_in(child)
    return found


def is_plain_call(module: nn.Module) -> bool:
    """Whether calling the module runs the `forward` of its class, and no hook of its own."""
    hooks = (
        module._forward_pre_hooks,
        module._forward_hooks,
        module._backward_pre_hooks,
        module._backward_hooks,
    )
    return not any(hooks) and "forward" not in module.__dict__


def hides_parameters(module: nn.Module) -> bool:
    """Whether plain attributes stand for parameters here or below, unknown to `parameters()`.

    So it is in the replicas of `nn.DataParallel`, and under the first FSDP.
    """
    for attributes in map(vars, modules_in(module)):
        learning = (each.requires_grad for each in attributes.values() if type(each) is Tensor)
        if attributes.get("_former_parameters") or any(learning):
            return True
    return False


def in_function_mode(kind: type) -> bool:
    """Whether this thread is inside a `TorchFunctionMode` of that class."""
    return any(isinstance(mode, kind) for mode in _get_current_function_mode_stack())


@while_compiling
def rounds_products(device_type: str) -> bool:
    """Whether torch has been told that float32 products may be taken in TF32 or bfloat16."""
    if device_type == "mps":  # it has no such products, whatever the setting
        return False
    if _precision_of is None:  # before 2.9, torch has one setting for all devices
        return torch.get_float32_matmul_precision() != "highest"
    backend = "cuda" if device_type == "cuda" else "mkldnn"
    return _precision_of(backend, "matmul") in ("tf32", "bf16")


def is_fsdp2_managed(module: nn.Module) -> bool:
    """Whether `fully_shard` has taken charge of the module's parameters."""
    flattened = any(hasattr(each, "_fsdp_flattened") for each in module.parameters())
    return getattr(module, "_is_fsdp_managed_module", False) and not flattened


def rename_buffers(module: nn.Module, names: dict[str, str | None]) -> None:
    """Rename buffers, or drop those whose new name is None. Averaging relies on their order."""
    renamed = {names.get(name, name): each for name, each in module._buffers.items()}
    module._buffers = {name: each for name, each in renamed.items() if name is not None}
    module._non_persistent_buffers_set.difference_update(names)


def loaded_by_transformers(tensor: Tensor) -> bool:
    """Whether Hugging Face's `from_pretrained` filled the tensor from a checkpoint."""
    return getattr(tensor, "_is_hf_initialized", False)
