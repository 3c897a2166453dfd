"""Whether a computation is being recorded, which rules out some in-place shortcuts."""

import torch
from torch import Tensor


def is_traced(x: Tensor) -> bool:
    """Whether a compiler, or a `torch.func` transform such as `vmap`, is following `x`."""
    return torch.compiler.is_compiling() or torch._C._functorch.is_functorch_wrapped_tensor(x)


def needs_gradient(*tensors: Tensor) -> bool:
    """Whether autograd follows what is computed from these."""
    return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
