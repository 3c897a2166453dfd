"""What every kernel offers, and the adapter for users' own callables."""

from __future__ import annotations  # torch 2.6 cannot compile those of inner functions

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import torch
from torch import Tensor

from .._data import Shard, as_tensor, in_memory, tile_height
from .._native import Formula
from .._runtime import checks
from .._runtime.module import Fitted
from .._runtime.precision import full_precision, working
from .._runtime.tracing import is_traced
from ._routes import Reach, Route

DIAGONAL_BLOCK = 128  # rows in a square block that is computed only for its diagonal


class Block(Protocol):
    """The kernel between any rows and fixed landmarks. `out` is scratch space that it may use."""

    def __call__(self, x: Tensor, out: Tensor | None = None) -> Tensor: ...


class Kernel(Fitted):
    """A symmetric positive semidefinite similarity.

    Calling a kernel on `(n, d)` and `(m, d)` rows gives their `(n, m)` similarities.

    To make your own, subclass this and write `forward(x, y)`. Write `diag` too if it has a
    cheap form.

    Example:
        >>> class Cauchy(kernels.Kernel):
        ...     def forward(self, x, y):
        ...         return 1 / (1 + torch.cdist(x, y) ** 2)
        >>> select_landmarks(torch.randn(200, 3), 20, Cauchy()).rank
        20
    """

    _is_in_module = False  # whether a module has taken this very object, to share its parameters

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The `(n, m)` similarities of `(n, d)` and `(m, d)` rows."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x, y).")

    def diag(self, x: Tensor) -> Tensor:
        """The `(n,)` similarities of each row with itself."""
        if x.is_sparse:
            parts = [tile.to_dense() for _, tile in in_memory(x).tiles(DIAGONAL_BLOCK)]
        else:
            parts = list(x.split(DIAGONAL_BLOCK))
        return torch.cat([self(part, part).diagonal() for part in parts])

    def extra_repr(self) -> str:
        plain = {k: v for k, v in self._arguments().items() if not isinstance(v, Kernel)}
        return ", ".join(f"{name}={value}" for name, value in plain.items())

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._argument_names()}

    @classmethod
    @cache
    def _argument_names(cls) -> list[str]:
        """Those of the constructor, or for a user's class, of its nearest base in this package."""
        ours = next(base for base in cls.__mro__ if base.__module__.startswith("torch_oasis."))
        found = inspect.signature(ours).parameters.values()
        variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
        return [each.name for each in found if each.kind not in variadic]

    # What the rest of the package asks of a kernel. Users' subclasses need none of it.

    def _bind(self, y: Tensor, origin: Tensor | None = None, route: Route | None = None) -> Block:
        """Do the work that depends on `y` alone once, ahead of many tiles of `x`.

        Args:
            origin: A point amid the data, for kernels that gain accuracy by centring.
            route: From `_route`. With it, no value is read from the device.
        """
        y = dense(y)
        return dense_only(lambda x: self(x, y).to(x.dtype))

    def _reach(self, y: Tensor) -> Tensor:
        """The `Reach` of `y`, still on the device, so that it can be read with other values."""
        return y.new_zeros(2)

    def _route(self, reach: Reach | None, dtype: torch.dtype, device: torch.device) -> Route:
        """How to compute distances to landmarks of that reach, in kernels that have any."""
        return Route.PLAIN

    def _formula(self, y: Tensor) -> Formula | None:
        """The kernel against rows like `y`, if the compiled core has its formula."""
        return None

    @property
    def _is_fitted_to_data(self) -> bool:
        """Whether `_fit` has anything to set in this kernel itself."""
        return bool(self._resizable)

    def _fit(self, shard: Shard) -> None:
        """Set whatever depends on the data, such as an automatic bandwidth."""

    def _for_selection(self, shard: Shard) -> tuple[Kernel, Shard]:
        """An equivalent kernel and rows, for kernels that have a cheaper form on their own data."""
        return self, shard

    def _after_selection(self, indices: Tensor | None) -> None:
        """Learn which of the fitted rows became landmarks."""

    def _follow(self, dtype: torch.dtype) -> None:
        """Give built-in parameters their module's dtype, as FSDP allows a model only one."""
        for child in self.children():
            if isinstance(child, Kernel):
                child._follow(dtype)

    def _is_built_in(self) -> bool:
        """Whether all its code is ours. A user's may hold weights, and so takes one dtype."""
        return all(isinstance(each, BuiltIn) and not each._overridden for each in self.modules())


class BuiltIn(Kernel, ABC):
    """A kernel that is written as a `Block`, and takes any floating dtype."""

    _wide = True

    @abstractmethod
    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block: ...

    @abstractmethod
    def _diagonal(self, x: Tensor) -> Tensor: ...

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        x = _matrix(x)
        y = _matrix(y)
        checks.width(x.shape[1], y.shape[1])
        dtype = working(x.dtype, y.dtype)
        if not is_traced(x) and not (x.shape[0] and y.shape[0]):
            return torch.zeros(x.shape[0], y.shape[0], dtype=dtype, device=x.device)
        with full_precision(x.device):
            return dense(self._block(y.to(dtype), None, None)(x.to(dtype)))

    def diag(self, x: Tensor) -> Tensor:
        x = _matrix(x)
        if self._overridden:
            return super().diag(x)
        with full_precision(x.device):
            return self._diagonal(x.to(working(x.dtype)))

    def _bind(self, y: Tensor, origin: Tensor | None = None, route: Route | None = None) -> Block:
        return super()._bind(y) if self._overridden else self._block(y, origin, route)

    @property
    def _overridden(self) -> bool:
        return type(self).forward is not BuiltIn.forward


class Function(Kernel):
    """Any callable `(x, y) -> matrix`. A module's parameters become the kernel's."""

    def __init__(self, function: Callable[[Tensor, Tensor], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        matrix = self.function(x, y)
        is_dense = isinstance(matrix, Tensor) and matrix.layout == torch.strided
        if not is_dense and hasattr(matrix, "to_dense"):  # GPyTorch returns a lazy operator
            matrix = matrix.to_dense()
        matrix = torch.as_tensor(matrix, dtype=x.dtype, device=x.device)
        if matrix.shape != (x.shape[0], y.shape[0]):
            raise ValueError(
                f"The kernel returned shape {tuple(matrix.shape)} for {len(x)} and {len(y)} rows; "
                "it must return the (len(x), len(y)) matrix of all pairs."
            )
        return matrix

    def _arguments(self) -> dict[str, Any]:
        return {"name": getattr(self.function, "__name__", type(self.function).__name__)}


class Wrapper(BuiltIn):
    """A kernel that rescales another."""

    base: Kernel

    def _reach(self, y: Tensor) -> Tensor:
        return self.base._reach(y)

    def _route(self, reach: Reach | None, dtype: torch.dtype, device: torch.device) -> Route:
        return self.base._route(reach, dtype, device)

    def _fit(self, shard: Shard) -> None:
        self.base._fit(shard)


def dense(matrix: Tensor) -> Tensor:
    """`to_dense`, which `vmap` and ONNX lack even where it has nothing to do."""
    return matrix.to_dense() if matrix.is_sparse else matrix


def dense_only(function: Callable[[Tensor], Tensor]) -> Block:
    """A block from a function that needs dense rows. Sparse ones are filled in a few at a time."""

    def block(x: Tensor, out: Tensor | None = None) -> Tensor:
        if not x.is_sparse:
            return function(x)
        tiles = in_memory(x).tiles(tile_height(x.shape[1], x.device) // 4)
        return torch.cat([function(tile.to_dense()) for _, tile in tiles])

    return block


def _matrix(x: Any) -> Tensor:
    rows = as_tensor(x)
    if rows.ndim != 2:
        raise ValueError(f"A kernel takes (n, d) matrices, got {tuple(rows.shape)}; reshape it.")
    return rows
