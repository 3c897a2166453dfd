"""Kernels of the distance between rows, measured in bandwidths."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._data import Shard
from .._native import Formula, Profile
from .._runtime.precision import HOST
from .._runtime.tracing import is_traced
from ._base import Block, BuiltIn
from ._products import pairwise_distances, squared_distances

Bandwidth = float | Sequence[float] | Tensor | None

_LOG2_E = math.log2(math.e)
_MATERN: dict[float, Profile] = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52"}


class Stationary(BuiltIn):
    """The bandwidth is a given or fitted `base`, times a learned factor if it is learnable."""

    base: Tensor
    _resizable = ("base",)

    def __init__(self, bandwidth: Bandwidth, learnable: bool) -> None:
        super().__init__()
        self._automatic = bandwidth is None
        unset = torch.tensor(math.nan, dtype=torch.float64, device=HOST)
        self.register_buffer(
            "base", unset if bandwidth is None else _positive("bandwidth", bandwidth)
        )
        self.log_factor = nn.Parameter(torch.zeros_like(self.base)) if learnable else None

    @property
    def bandwidth(self) -> Tensor | None:
        """The current bandwidth, or None if it is automatic and not yet fitted."""
        return None if self.base.isnan().any() else self._bandwidth()

    @bandwidth.setter
    def bandwidth(self, value: Bandwidth) -> None:
        self._assign("base", _positive("bandwidth", value))
        self._automatic = False
        if self.log_factor is not None:
            self.log_factor.data = torch.zeros_like(self.base)

    def _bandwidth(self) -> Tensor:
        return self.base if self.log_factor is None else self.base * self.log_factor.exp()

    def _scale(self, y: Tensor) -> Tensor:
        """The reciprocal of the bandwidth, checked against the rows it is to be used on."""
        if not torch.compiler.is_compiling() and self.base.isnan().any():
            raise RuntimeError(
                f"This {type(self).__name__} kernel has no bandwidth yet; give it one, or use the "
                "fitted copy, selection.kernel or layer.kernel."
            )
        if self.base.ndim and len(self.base) != y.shape[1]:
            raise ValueError(
                f"The kernel has {len(self.base)} bandwidths, but the rows have {y.shape[1]} "
                "features; pass one bandwidth, or one for each feature."
            )
        return self._bandwidth().to(y.device).reciprocal()

    def _diagonal(self, x: Tensor) -> Tensor:
        return torch.ones(x.shape[0], dtype=x.dtype, device=x.device)

    def _fit(self, shard: Shard) -> None:
        if self._automatic:
            spread = self._spread(shard.variance)
            self._assign("base", torch.where(spread > 0, spread, 1))  # any serves equal rows

    def _spread(self, variance: Tensor) -> Tensor:
        return (variance.sum() / 2).sqrt()

    def _arguments(self) -> dict[str, Any]:
        bandwidth = None if self._automatic else self.base.tolist()
        return {"bandwidth": bandwidth, "learnable": self.log_factor is not None}


class Gaussian(Stationary):
    """The Gaussian or RBF kernel, exp(−‖x − y‖² / (2 bandwidth²)) = exp(−gamma ‖x − y‖²).

    Args:
        bandwidth: A number, or one for each feature. With neither this nor `gamma`, each fit sets
            2 bandwidth² to the total variance of the data.
        gamma: The same, in scikit-learn's form.
        learnable: Whether the bandwidth is a parameter.

    Example:
        >>> kernels.Gaussian(1.0)(torch.zeros(1, 1), torch.ones(1, 1))
        tensor([[0.6065]])
    """

    def __init__(
        self, bandwidth: Bandwidth = None, *, gamma: Bandwidth = None, learnable: bool = False
    ) -> None:
        if gamma is not None:
            bandwidth = (2 * _only_gamma(gamma, bandwidth)) ** -0.5
        super().__init__(bandwidth, learnable)

    def _block(self, y: Tensor, origin: Tensor | None) -> Block:
        exponent = squared_distances(y, self._scale(y) * math.sqrt(_LOG2_E / 2), origin, sign=-1)
        return lambda x, out=None: _decay(exponent(x, out))

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula("gaussian", self._scale(y))


class Laplacian(Stationary):
    """The Laplacian kernel, exp(−‖x − y‖₁ / bandwidth) = exp(−gamma ‖x − y‖₁).

    Args:
        bandwidth: A number, or one for each feature. With neither this nor `gamma`, each fit sets
            it to the sum of the features' standard deviations.
        gamma: The same, in scikit-learn's form.
        learnable: Whether the bandwidth is a parameter.
    """

    def __init__(
        self, bandwidth: Bandwidth = None, *, gamma: Bandwidth = None, learnable: bool = False
    ) -> None:
        if gamma is not None:
            bandwidth = 1 / _only_gamma(gamma, bandwidth)
        super().__init__(bandwidth, learnable)

    def _spread(self, variance: Tensor) -> Tensor:
        return variance.sqrt().sum()

    def _block(self, y: Tensor, origin: Tensor | None) -> Block:
        distances = pairwise_distances(y, self._scale(y), 1)
        return lambda x, out=None: _decay(distances(x) * -_LOG2_E)

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula("laplacian", self._scale(y))


class Matern(Stationary):
    """The Matérn kernel: with r = √(2 nu) ‖x − y‖ / bandwidth, e⁻ʳ times 1, 1 + r or 1 + r + r²/3.

    Args:
        bandwidth: A number, or one for each feature. By default each fit sets 2 bandwidth² to the
            total variance of the data.
        nu: The smoothness: 0.5, 1.5 or 2.5.
        learnable: Whether the bandwidth is a parameter.
    """

    def __init__(
        self, bandwidth: Bandwidth = None, *, nu: float = 2.5, learnable: bool = False
    ) -> None:
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu={nu!r} has no closed form here; choose 0.5, 1.5 or 2.5.")
        super().__init__(bandwidth, learnable)
        self.nu = float(nu)

    def _block(self, y: Tensor, origin: Tensor | None) -> Block:
        scale = self._scale(y) * math.sqrt(2 * self.nu)
        squares = squared_distances(y, scale, origin, sharp=self.nu == 0.5)
        limits = torch.finfo(y.dtype)

        def block(x: Tensor, out: Tensor | None = None) -> Tensor:
            # The lower limit keeps the root's gradient finite, the upper one the polynomial.
            r = squares(x, out).clamp_(limits.tiny, (math.log(limits.tiny) / 2) ** 2).sqrt_()
            decay = _decay(r * -_LOG2_E)
            if self.nu == 0.5:
                return decay
            return decay * (1 + r if self.nu == 1.5 else (r + 1).addcmul_(r, r, value=1 / 3))

        return block

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula(_MATERN[self.nu], self._scale(y) * math.sqrt(2 * self.nu))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"nu": self.nu}


def _decay(exponent: Tensor) -> Tensor:
    """2^exponent in place, for an exponent that should not be positive.

    `exp2` is faster than `exp`. Both are many times slower where they underflow, and so are later
    products, so values stop at the square root of the smallest normal number.
    """
    lowest = math.log2(torch.finfo(exponent.dtype).tiny) / 2
    if is_traced(exponent):
        return exponent.clamp(lowest, 0).exp2()
    exponent.detach().clamp_(lowest, 0)  # it only moves round-off, so autograd need not see it
    return exponent.exp2_()


def _only_gamma(gamma: Bandwidth, bandwidth: Bandwidth) -> Tensor:
    if bandwidth is not None:
        raise ValueError(
            f"Got both bandwidth={bandwidth} and gamma={gamma}, which set the same thing; pass one."
        )
    return _positive("gamma", gamma)


def _positive(name: str, value: Any) -> Tensor:
    problem = f"{name} must be a positive number or one for each feature, got {value!r}"
    try:
        tensor = torch.asarray(
            value, dtype=torch.float64, device=HOST, copy=True, requires_grad=False
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"{problem}; pass None to have it fitted.") from error
    if tensor.ndim > 1 or not (tensor.numel() and (tensor.isfinite() & (tensor > 0)).all()):
        raise ValueError(f"{problem}; pass None to have it fitted.")
    return tensor
