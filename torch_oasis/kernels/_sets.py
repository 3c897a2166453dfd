"""A kernel within each set of a batch, computed with no read from the device."""

from __future__ import annotations  # torch 2.6 cannot compile those of inner functions

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._native import Formula
from .._runtime.devices import move
from .._runtime.linalg import inverse_lengths
from ._bandwidth import Stationary
from ._base import DIAGONAL_BLOCK, Kernel
from ._diffusion import Diffusion
from ._stationary import _MATERN, Gaussian, Laplacian, Matern

# One product for the whole matrix does about this many rows in the time of a single one.
_WHOLE_MATRIX_GAIN = 12
# Past this exponent a kernel value counts for nothing, and would be slow if it underflowed.
_FARTHEST = 40.0


class SetMatrices(NamedTuple):
    """The `(sets, n, n)` kernel matrices. Entries of rows that are left out may be anything."""

    diagonal: Tensor  # (sets, n)
    rows: Callable[[Tensor], Tensor]  # from (sets, k) positions to (sets, k, n)


def set_formula(kernel: Kernel, x: Tensor, present: Tensor | None) -> Formula | None:
    """The formula of a built-in kernel for `(sets, n, d)` rows, if it has one.

    A distance's scale is `(sets, 1)` or `(sets, d)`, since an automatic bandwidth is fitted to the
    `present` rows of each set.
    """
    if not kernel._is_built_in():
        return None
    if not isinstance(kernel, (Gaussian, Laplacian, Matern)):  # torch 2.6 compiles no union
        return None if isinstance(kernel, Stationary) else kernel._formula(x[0])
    scale = _scales(kernel, x, present)
    if isinstance(kernel, Matern):
        return Formula(_MATERN[kernel.nu], scale * math.sqrt(2 * kernel.nu))
    return Formula("gaussian" if isinstance(kernel, Gaussian) else "laplacian", scale)


def _scales(kernel: Stationary, x: Tensor, present: Tensor | None) -> Tensor:
    if not kernel._automatic:
        return kernel._unread_scale(x[0]).to(x.dtype).reshape(1, -1).expand(x.shape[0], -1)
    finite = _largest_entries(x).isfinite()
    counted = (finite if present is None else finite & present).unsqueeze(2)
    count = counted.sum(1, keepdim=True).clamp(min=1)
    mean = x.where(counted, 0).sum(1, keepdim=True) / count
    centred = (x - mean).where(counted, 0)
    unit = _unit(centred.flatten(1))  # so that no square overflows or underflows
    variance = (centred / unit.unsqueeze(2)).square().sum(1) / count[:, 0]
    bandwidth = unit * kernel._spread(variance).unsqueeze(1)
    if kernel.log_factor is not None:
        bandwidth = bandwidth * move(kernel.log_factor, x.device, x.dtype).exp()
    return bandwidth.where(bandwidth > 0, 1).reciprocal()


def _largest_entries(x: Tensor) -> Tensor:
    """Each row's largest magnitude, or NaN, with no copy of the rows."""
    return torch.maximum(x.amax(-1), -x.amin(-1))


def _unit(x: Tensor) -> Tensor:
    """A positive number for each row, by which to divide it into the range from -1 to 1."""
    return _largest_entries(x).clamp(min=torch.finfo(x.dtype).tiny).unsqueeze(-1)


def formula_matrices(formula: Formula, x: Tensor, count: int) -> SetMatrices:
    """The matrices of a formula from `set_formula`, of which `count` rows will be asked for."""
    if isinstance(formula.scale, Tensor):
        return _of_distances(formula.profile, formula.scale, x)
    if formula.profile == "cosine":
        x = x / _unit(x)
        squares = torch.linalg.vector_norm(x, dim=2).square()
        x = x.mul_(inverse_lengths(squares).unsqueeze(2))
        diagonal = squares.sign() + 0 * squares  # 1, or 0 for a zero row, and NaN stays
    else:
        diagonal = _power(formula, x.square().sum(2))
    return _at_best(diagonal, lambda y: _power(formula, y @ x.mT), x, count)


def given_matrices(matrices: Tensor) -> SetMatrices:
    """The matrices of a precomputed kernel."""
    if matrices.shape[1] != matrices.shape[2]:
        raise ValueError(
            f"A precomputed kernel must be (*, n, n), but each set is {matrices.shape[1]} × "
            f"{matrices.shape[2]}; pass the similarities of all pairs, or rows and another kernel."
        )
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    return SetMatrices(diagonal, lambda positions: _rows_at(matrices, positions))


def set_matrices(kernel: Kernel, x: Tensor, present: Tensor | None, count: int) -> SetMatrices:
    """The matrices of any kernel of rows, of which `count` rows will be asked for."""
    if (formula := set_formula(kernel, x, present)) is not None:
        return formula_matrices(formula, x, count)
    if type(kernel) is Diffusion:
        return _normalised(set_matrices(kernel.base, x, present, count), present, count)
    if isinstance(kernel, Stationary) and kernel._automatic:
        raise ValueError(
            f"Only a built-in kernel's bandwidth is fitted to each set; give this "
            f"{type(kernel).__name__} a bandwidth."
        )
    return _of_function(kernel, x if present is None else x.where(present.unsqueeze(2), 0), count)


def _rows_at(x: Tensor, positions: Tensor) -> Tensor:
    return x.gather(1, positions.unsqueeze(2).expand(-1, -1, x.shape[2]))


def _at_best(
    diagonal: Tensor, against: Callable[[Tensor], Tensor], x: Tensor, count: int
) -> SetMatrices:
    """From a function that compares `(sets, k, d)` rows with all: at once, or as they are asked."""
    if x.shape[1] > _WHOLE_MATRIX_GAIN * count:
        return SetMatrices(diagonal, lambda positions: against(_rows_at(x, positions)))
    whole = against(x)
    return SetMatrices(diagonal, lambda positions: _rows_at(whole, positions))


def _power(formula: Formula, products: Tensor) -> Tensor:
    if formula.scale == 1 and formula.offset == 0 and formula.degree == 1:
        return products
    return (products * formula.scale + formula.offset) ** formula.degree


def _of_distances(profile: str, scale: Tensor, x: Tensor) -> SetMatrices:
    """By direct differences, since no value may be read to learn if an expansion is safe."""
    order = 1 if profile == "laplacian" else 2

    def row(position: Tensor) -> Tensor:
        differences = (x - _rows_at(x, position)) * scale.unsqueeze(1)
        return torch.linalg.vector_norm(differences, order, dim=2)

    def rows(positions: Tensor) -> Tensor:
        r = torch.stack([row(each) for each in positions.split(1, 1)], 1).clamp(max=_FARTHEST)
        if profile == "gaussian":
            return (r.square() / -2).clamp(min=-_FARTHEST).exp()
        if profile == "matern32":
            return (-r).exp() * (1 + r)
        if profile == "matern52":
            return (-r).exp() * (1 + r + r.square() / 3)
        return (-r).exp()

    return SetMatrices(1 + 0 * _largest_entries(x), rows)  # NaN for a row that is not finite


def _normalised(base: SetMatrices, present: Tensor | None, count: int) -> SetMatrices:
    """The diffusion kernel, with exact degrees from the rows of each set."""
    finite = base.diagonal.isfinite()
    present = finite if present is None else finite & present
    everything = torch.arange(present.shape[1], device=present.device).expand_as(present)
    bands = (base.rows(band).where(present.unsqueeze(1), 0) for band in everything.split(count, 1))
    degrees = torch.cat([band.sum(2) for band in bands], 1)
    scale = inverse_lengths(torch.maximum(degrees, base.diagonal))

    def rows(positions: Tensor) -> Tensor:
        return base.rows(positions) * scale.unsqueeze(1) * scale.gather(1, positions).unsqueeze(2)

    return SetMatrices(base.diagonal * scale.square(), rows)


def _of_function(kernel: Kernel, x: Tensor, count: int) -> SetMatrices:
    """A user's kernel takes one set at a time."""

    def each_set(left: Tensor, right: Tensor) -> Tensor:
        if torch.compiler.is_compiling():  # where torch 2.6 maps only functions
            return torch.vmap(lambda a, b: kernel(a, b))(left, right)
        try:
            return torch.vmap(kernel)(left, right)
        except RuntimeError:  # it branches on values, or leaves torch
            return torch.stack([kernel(*pair) for pair in zip(left, right, strict=True)])

    blocks = (each_set(part, part) for part in x.split(DIAGONAL_BLOCK, 1))
    diagonal = torch.cat([block.diagonal(dim1=1, dim2=2) for block in blocks], 1).to(x.dtype)
    return _at_best(diagonal, lambda y: each_set(y, x).to(x.dtype), x, count)
