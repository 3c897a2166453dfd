"""From rows of any source and scale to their sparse codes, a tile at a time."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data import Rows, as_rows
from ..._runtime.precision import full_precision
from ..._runtime.tracing import is_traced, needs_gradient
from ...kernels import Kernel
from ...kernels._base import Block
from ...kernels._expansion import Columns
from .codes import Codes
from .pursuit import Pursuit
from .scaling import homogeneity, rescaled

_TILE_ENTRIES = 1 << 21
_ACCELERATOR_SCALE = 16  # a GPU has no cache to stay in


class Tile(NamedTuple):
    """What a pursuit needs to know of some rows, after they and the atoms are `rescaled`."""

    products: Tensor  # (n, m) with the atoms
    energies: Tensor  # (n,) squared norms in the feature space
    units: Tensor | None  # (n,) what the rows were divided by


class Coder:
    """A dictionary in a kernel's feature space. It works in the atoms' dtype, on their device.

    Args:
        used: An `(m,)` mask of the atoms that codes may use, if not all.

    Attributes:
        gram: The `(m, m)` products of the rescaled atoms.
        pursuit: Codes a `Tile` in terms of the rescaled atoms.
    """

    def __init__(
        self,
        kernel: Kernel,
        atoms: Tensor,
        sparsity: int,
        tol: float | None,
        used: Tensor | None = None,
    ) -> None:
        self._kernel = kernel
        self._power = homogeneity(kernel)
        with full_precision(atoms.device):
            self._atoms, self._units = rescaled(atoms, self._power)
            gram = kernel(self._atoms, self._atoms)
            self._block = kernel._bind(self._atoms)
        self.gram: Tensor = gram if used is None else gram * (used[:, None] & used)
        self.pursuit = Pursuit(self.gram, sparsity, tol)

    def encode(self, source: Tensor | Rows, dtype: torch.dtype | None = None) -> Codes:
        """The codes of all rows in terms of the atoms as given, with values of `dtype`."""
        return Codes.join(self._encode(tile, dtype) for tile in self.tiles(source))

    def tiles(self, source: Tensor | Rows) -> Iterator[Tile]:
        """The rows in pieces that stay in cache. There is always at least one."""
        atoms = self._atoms
        for rows in self._split(source):
            with full_precision(atoms.device):
                x, units = rescaled(rows.to(atoms.device, atoms.dtype), self._power)
                followed = needs_gradient(x, self.gram) or is_traced(x)
                products = self._block(x) if followed else self._columns(x)
                energies = self._kernel.diag(x)
            if self._power is None and not is_traced(x):
                _refuse_overflow(x, energies)
            yield Tile(products, energies, units)

    @cached_property
    def _columns(self) -> Block:
        """The faster form of the products, which has no gradients."""
        return Columns(self._kernel, self._atoms)

    def _split(self, source: Tensor | Rows) -> Iterable[Tensor]:
        entries = int(self.gram.shape[0]) + self.pursuit.steps**2
        height = max(min(_TILE_ENTRIES // entries, 2048), 16)
        height *= 1 if self.gram.is_cpu else _ACCELERATOR_SCALE
        if isinstance(source, Tensor) and not source.is_sparse:
            return [source] if is_traced(source) else source.split(height)
        rows = as_rows(source)
        if not rows.count:
            return [self.gram.new_zeros(0, rows.width)]
        return (x for _, x in rows.tiles(height))

    def _encode(self, tile: Tile, dtype: torch.dtype | None) -> Codes:
        codes = self.pursuit(tile.products, tile.energies)
        values = codes.values
        if self._power and (tile.units is not None or self._units is not None):
            ratios = torch.ones_like(values) if tile.units is None else tile.units[:, None]
            if self._units is not None:
                ratios = ratios / self._units[codes.atoms]
            values = values * torch.where(values == 0, 1, ratios**self._power)
        values = values.to(dtype or values.dtype)
        if values is not codes.values and not is_traced(values):
            _refuse_lost(codes.values, values)
        return Codes(codes.atoms, values, codes.errors)


def _refuse_overflow(x: Tensor, energies: Tensor) -> None:
    """A finite row of infinite length would get a code of zeros."""
    overflowed = energies.isinf()
    if overflowed.any() and (x.values() if x.is_sparse else x[overflowed]).isfinite().all():
        raise ValueError(
            f"A row is so large that the kernel overflows {x.dtype}; rescale the rows or use "
            "float64."
        )


def _refuse_lost(before: Tensor, after: Tensor) -> None:
    """No code may have overflowed, or vanished altogether, on the way to its true scale."""
    overflowed = (before.isfinite() & after.isinf()).any(1)
    vanished = before.any(1) & ~after.any(1)
    if (overflowed | vanished).any():
        raise ValueError(
            f"The rows and the atoms differ so much in scale that {after.dtype} cannot hold the "
            "codes; rescale one of them or use float64."
        )
