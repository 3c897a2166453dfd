"""Which vector width is in use, which tensors it can serve, and how they reach it."""

import importlib
import math
import os
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

VARIABLE = "TORCH_OASIS_CORE"
_NAMES = {"avx512": "AVX-512", "avx2": "AVX2", "plain": "128-bit vectors", "off": ""}
_CACHE_LINE = 64

try:
    _core: Any = importlib.import_module("._core", __package__)
except ImportError:
    _core = None

# The widths that this machine runs, widest first: the bytes in a vector, and the most in a panel.
WIDTHS: dict[str, tuple[int, int]] = _core.widths() if _core else {}


class Panels(NamedTuple):
    """The right side of a product, as the core reads it."""

    array: NDArray[Any]  # (panels, depth, width)
    columns: int


def chosen_width() -> str | None:
    """The widest code that the environment allows, or None for torch."""
    return _widest_up_to(os.environ.get(VARIABLE, "").lower() or "avx512")


@cache
def _widest_up_to(limit: str) -> str | None:
    if limit not in _NAMES:
        raise ValueError(f"{VARIABLE} is {limit!r}; unset it, or choose from {', '.join(_NAMES)}.")
    names = list(_NAMES)
    return next((name for name in names[names.index(limit) :] if name in WIDTHS), None)


def describe() -> str:
    """The path that dense CPU rows take."""
    if width := chosen_width():
        return f"compiled core, {_NAMES[width]}"
    reason = f"{VARIABLE}=off" if _core else "no compiled core; reinstall with a C++ compiler"
    return f"torch operations: {reason}"


def is_plain(tensor: Tensor) -> bool:
    """Whether a tensor is ordinary host memory, which nothing is tracing."""
    return not _is_recording() and _is_host_memory(tensor)


def _is_recording() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]


def _is_host_memory(tensor: Tensor) -> bool:
    if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.layout != torch.strided:
        return False
    if not tensor.is_cpu or tensor.is_neg() or tensor.dtype not in (torch.float32, torch.float64):
        return False
    try:
        return tensor.data_ptr() % tensor.itemsize == 0
    except RuntimeError:  # under vmap and its kin, a tensor has no memory of its own
        return False


def view(tensor: Tensor) -> NDArray[Any]:
    """A plain tensor's memory, in a form whose shape and strides the core can check."""
    return (tensor.detach() if tensor.requires_grad else tensor).numpy()


class Core:
    """The code for one vector width and dtype."""

    def __init__(self, width: str, dtype: torch.dtype) -> None:
        self._width = width
        self._dtype = dtype
        self.array_dtype = np.float32 if dtype == torch.float32 else np.float64

    @classmethod
    def serving(cls, *tensors: Tensor) -> "Core | None":
        """The code for these tensors, if there is any."""
        if _is_recording() or (width := chosen_width()) is None:
            return None
        core = cls(width, tensors[0].dtype)
        return core if core._holds(tensors) else None

    def serves(self, *tensors: Tensor) -> bool:
        """Whether all are plain, and of this dtype."""
        return not _is_recording() and self._holds(tensors)

    def _holds(self, tensors: tuple[Tensor, ...]) -> bool:
        return all(each.dtype == self._dtype and _is_host_memory(each) for each in tensors)

    def call(self, name: str, *arguments: Any) -> Any:
        """Run a function of src/calls.h on torch's number of threads."""
        function = getattr(_core, name)
        return function(self._width, self._dtype.itemsize, torch.get_num_threads(), arguments)

    def panels(self, depth: int, columns: int) -> Panels:
        """Room for a matrix, in as few panels as will do, and those equally wide."""
        vector_bytes, most_vectors = WIDTHS[self._width]
        lanes = vector_bytes // self._dtype.itemsize
        count = math.ceil(columns / (lanes * most_vectors))
        width = lanes * math.ceil(columns / (lanes * count))
        size = count * depth * width * self._dtype.itemsize
        memory = np.empty(size + _CACHE_LINE, np.uint8)
        aligned = memory[-memory.__array_interface__["data"][0] % _CACHE_LINE :][:size]
        return Panels(aligned.view(self.array_dtype).reshape(count, depth, width), columns)

    def pack(self, matrix: Tensor) -> Panels:
        """A matrix as panels."""
        self.call("pack", view(matrix), panels := self.panels(*matrix.shape), -1)
        return panels

    def pack_cholesky(self, rows: Tensor) -> Panels:
        """The last rows of a Cholesky factor as panels, ready for forward substitution."""
        count, size = rows.shape
        self.call("pack", view(rows).T, panels := self.panels(size, count), size - count)
        return panels
