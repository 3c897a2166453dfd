"""`select_batched`: oASIS in each set of a batch, for use inside a forward pass."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._data import as_tensor
from ..._native import Formula, pivots_in_sets
from ..._runtime import checks
from ..._runtime.devices import move
from ..._runtime.precision import full_precision, working
from ...kernels import Kernel
from ...kernels._names import NAMED, KernelLike, as_kernel
from ...kernels._precomputed import Precomputed
from ...kernels._sets import formula_matrices, given_matrices, set_formula, set_matrices
from ..ranking import Ranking, round_off_floor
from .loop import can_read, greedy_pivots

# They are never changed. Making one takes as long as a small selection, and cannot be compiled.
_NAMED_KERNELS = {name: make() for name, make in NAMED.items()}


def select_batched(
    x: Tensor,
    num_landmarks: int,
    kernel: KernelLike = "cosine",
    *,
    weights: Tensor | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """Choose diverse rows in each set of a batch.

    In each set by itself, oASIS takes the row i with the largest wᵢ Δᵢ, where
    Δᵢ = Kᵢᵢ − cᵢᵀ W⁻¹ cᵢ is the part of the row that those taken so far do not explain. Ties go to
    the lowest index. This is also greedy inference in a determinantal point process whose
    qualities are √w (Chen, Zhang and Zhou, arXiv:1709.05135).

    The call reads nothing from a GPU and compiles as one graph. So it cannot check values there,
    and passes over a row that is not finite or has a bad weight. On a CPU those raise an error.

    Args:
        x: `(*, n, d)` rows, such as embeddings. The arithmetic is in float32 at least.
        num_landmarks: How many rows to choose in each set.
        kernel: As in `select_landmarks`. An automatic bandwidth is fitted to each set.
        weights: `(*, n)` numbers that are not negative. A row of weight 0 is never taken.
        mask: `(*, n)`, true or 1 for the rows that are present, like an attention mask. The other
            rows and their weights may hold anything.

    Returns:
        `(*, num_landmarks)` indices in the order taken. They end in -1 once a set has no row left
        that adds anything, because the rest are masked, have weight 0 or are explained already.

    Example:
        >>> x = torch.tensor([[[1.0, 0.0], [2.0, 0.0], [1.0, 1.0]]])
        >>> select_batched(x, 3, weights=torch.tensor([[1.0, 2.0, 1.0]]))
        tensor([[ 1,  2, -1]])
    """
    count = checks.count("num_landmarks", num_landmarks)
    named = _NAMED_KERNELS.get(kernel) if isinstance(kernel, str) else None
    kernel = as_kernel(kernel) if named is None else named
    x = _checked_rows(x)
    leading = x.shape[:-2]
    present = None if mask is None else _checked_mask(mask, x)
    weights = None if weights is None else _for_each_row("weights", weights, x)
    if 0 in x.shape[:-1]:
        return torch.full((*leading, count), -1, device=x.device)
    x = x.reshape(-1, *x.shape[-2:]).to(working(x.dtype))
    with torch.no_grad(), full_precision(x.device):
        return _select(kernel, x, count, weights, present).reshape(*leading, count)


def _checked_rows(x: Any) -> Tensor:
    rows = x if isinstance(x, Tensor) and x.is_floating_point() else as_tensor(x)
    if rows.layout != torch.strided:
        raise TypeError("x must be dense; use x.to_dense(), or select_landmarks for sparse rows.")
    if rows.ndim < 2 or not rows.shape[-1]:
        raise ValueError(
            f"x must be (*, n, d), but its shape is {tuple(rows.shape)}; pass sets of n rows, each "
            "with at least one feature."
        )
    return rows.detach()


def _for_each_row(name: str, values: Any, x: Tensor) -> Tensor:
    """`(*, n)` values as `(sets, n)`."""
    tensor = values if isinstance(values, Tensor) else as_tensor(values)
    if tensor.shape != x.shape[:-1]:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but x has shape {tuple(x.shape)}; pass one "
            f"value for each row, in shape {tuple(x.shape[:-1])}."
        )
    return tensor.detach().unsqueeze(0).flatten(0, -2)


def _checked_mask(mask: Any, x: Tensor) -> Tensor:
    if isinstance(mask, Tensor) and mask.is_floating_point():
        # It may be meant to be added to logits, in which case 0 marks the rows that are present.
        raise TypeError(
            f"mask has dtype {mask.dtype}; pass booleans, true for the rows that are present."
        )
    return _for_each_row("mask", mask, x).bool()


def _checked_weights(weights: Tensor | None, x: Tensor, present: Tensor | None) -> Tensor | None:
    """The weights on the rows' device, in its widest dtype."""
    if weights is None:
        return None
    if can_read(weights) and (present is None or present.is_cpu):
        values = weights.double().numpy()
        bad = ~((values >= 0) & (values < math.inf))
        if present is not None:
            bad &= present.numpy()
        if bad.any():
            which, row = (int(each[0]) for each in bad.nonzero())
            raise ValueError(
                f"Row {row} of set {which} has weight {values[which, row]:g}, but weights must be "
                "finite and not negative; pass scores through exp or clamp(min=0), or mask the row."
            )
    return move(weights, x.device, torch.float64)


def _beside(present: Tensor | None, x: Tensor) -> Tensor | None:
    return None if present is None else present.to(x.device)


def _padded(picks: Tensor, count: int) -> Tensor:
    missing = count - picks.shape[1]
    return torch.nn.functional.pad(picks, (0, missing), value=-1) if missing else picks


def _select(
    kernel: Kernel, x: Tensor, count: int, weights: Tensor | None, present: Tensor | None
) -> Tensor:
    """`select_batched` for `(sets, n, d)` rows."""
    formula = set_formula(kernel, x, _beside(present, x))
    if formula is not None or isinstance(kernel, Precomputed):
        run = _as_one_operation if torch.compiler.is_dynamo_compiling() else _by_formula
        return run(formula, x, count, weights, present)
    weights = _checked_weights(weights, x, present)
    present = _beside(present, x)
    size = min(count, x.shape[1])
    matrices = set_matrices(kernel, x, present, size)
    return _padded(greedy_pivots(matrices, size, weights, present), count)


def _by_formula(
    formula: Formula | None, x: Tensor, count: int, weights: Tensor | None, present: Tensor | None
) -> Tensor:
    """`_select` for a built-in kernel. With no formula, `x` holds the kernel's matrices."""
    weights = _checked_weights(weights, x, present)
    present = _beside(present, x)
    size = min(count, x.shape[1])
    if formula is None:
        return _padded(greedy_pivots(given_matrices(x), size, weights, present), count)
    if formula.profile in ("cosine", "power") and formula.degree == 1 and not formula.offset:
        size = min(size, x.shape[2])  # the kernel's rank, past which there is only round-off
    steps = Ranking(1.0, x.dtype).steps
    floor = round_off_floor(size, x.dtype, 1.0)
    picks = pivots_in_sets(formula, x, size, weights, present, steps, floor)
    if picks is None:
        picks = greedy_pivots(formula_matrices(formula, x, size), size, weights, present)
    return _padded(picks, count)


def _as_one_operation(
    formula: Formula | None, x: Tensor, count: int, weights: Tensor | None, present: Tensor | None
) -> Tensor:
    """`_by_formula` for `torch.compile`, which would take minutes over the unrolled loop."""
    profile, scale, offset, degree = formula or (None, 1.0, 0.0, 1)
    scales = scale if isinstance(scale, Tensor) else None
    gain = 1.0 if isinstance(scale, Tensor) else scale
    picks: Tensor = _operation(x, count, weights, present, profile, scales, gain, offset, degree)
    return picks


def _operate(
    x: Tensor,
    count: int,
    weights: Tensor | None,
    present: Tensor | None,
    profile: Any,
    scales: Tensor | None,
    gain: float,
    offset: float,
    degree: int,
) -> Tensor:
    scale = gain if scales is None else scales
    formula = None if profile is None else Formula(profile, scale, offset, degree)
    with torch.no_grad(), full_precision(x.device):
        return _by_formula(formula, x, count, weights, present)


_operation = torch.library.custom_op(
    "torch_oasis::select_batched",
    _operate,
    mutates_args=(),
    schema="(Tensor x, SymInt count, Tensor? weights, Tensor? present, str? profile, "
    "Tensor? scales, float gain, float offset, int degree) -> Tensor",
)
_operation.register_fake(lambda x, count, *_: x.new_empty(x.shape[0], count, dtype=torch.int64))
