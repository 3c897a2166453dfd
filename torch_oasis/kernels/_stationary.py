"""Kernels of the distance between rows, measured in bandwidths."""

from __future__ import annotations  # torch 2.6 cannot compile those of inner functions

import math
from abc import abstractmethod

import torch
from torch import Tensor

from .._native import Formula, Profile
from .._runtime.tracing import is_exported, is_traced
from ._bandwidth import Bandwidth, Stationary, only_gamma
from ._base import Block
from ._products import pairwise_sums, scaled_reach, squared_distances
from ._routes import Reach, Route, choose_route

_LOG2_E = math.log2(math.e)
_LOWEST = {each: math.log2(torch.finfo(each).tiny) / 2 for each in (torch.float32, torch.float64)}
_MATERN: dict[float, Profile] = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52"}


class Euclidean(Stationary):
    """A kernel of the squared distance, which has several routes to it."""

    @property
    @abstractmethod
    def _stretch(self) -> float:
        """The factor on the distance in bandwidths, which saves a pass over the values."""

    @property
    def _sharp(self) -> bool:
        """See `choose_route`."""
        return False

    def _reach(self, y: Tensor) -> Tensor:
        return scaled_reach(y, self._unread_scale(y) * self._stretch)

    def _route(self, reach: Reach | None, dtype: torch.dtype, device: torch.device) -> Route:
        return choose_route(reach, dtype, device, self._sharp)

    def _squares(self, y: Tensor, origin: Tensor | None, route: Route | None, sign: int) -> Block:
        scale = (self._scale(y) if route is None else self._unread_scale(y)) * self._stretch
        if route is None:
            reach = None if is_traced(y) else scaled_reach(y, scale, origin).tolist()
            route = self._route(reach, y.dtype, y.device)
        return squared_distances(y, scale, origin, route, sign)


class Gaussian(Euclidean):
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
            bandwidth = (2 * only_gamma(gamma, bandwidth)) ** -0.5
        super().__init__(bandwidth, learnable)

    @property
    def _stretch(self) -> float:
        return math.sqrt(_LOG2_E / 2)

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        exponent = self._squares(y, origin, route, sign=-1)
        return lambda x, out=None: _decay(exponent(x, out))

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula("gaussian", self._unread_scale(y))


class Laplacian(Stationary):
    """The Laplacian kernel, exp(−‖x − y‖₁ / bandwidth) = exp(−gamma ‖x − y‖₁).

    Args:
        bandwidth: A number, or one for each feature. With neither this nor `gamma`, each fit sets
            it to the sum of the features' standard deviations.
        gamma: The same, in scikit-learn's form.
        learnable: Whether the bandwidth is a parameter.

    Example:
        >>> kernels.Laplacian(2.0)(torch.zeros(1, 2), torch.ones(1, 2))
        tensor([[0.3679]])
    """

    def __init__(
        self, bandwidth: Bandwidth = None, *, gamma: Bandwidth = None, learnable: bool = False
    ) -> None:
        if gamma is not None:
            bandwidth = 1 / only_gamma(gamma, bandwidth)
        super().__init__(bandwidth, learnable)

    def _spread(self, variance: Tensor) -> Tensor:
        return variance.sqrt().sum(-1)

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        distances = pairwise_sums(y, self._scale(y) if route is None else self._unread_scale(y), 1)
        return lambda x, out=None: _decay(distances(x) * -_LOG2_E)

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula("laplacian", self._unread_scale(y))


class Matern(Euclidean):
    """The Matérn kernel: with r = √(2 nu) ‖x − y‖ / bandwidth, e⁻ʳ times 1, 1 + r or 1 + r + r²/3.

    Args:
        bandwidth: A number, or one for each feature. By default each fit sets 2 bandwidth² to the
            total variance of the data.
        nu: The smoothness: 0.5, 1.5 or 2.5.
        learnable: Whether the bandwidth is a parameter.

    Example:
        >>> kernels.Matern(1.0, nu=1.5)(torch.zeros(1, 1), torch.ones(1, 1))
        tensor([[0.4834]])
    """

    def __init__(
        self, bandwidth: Bandwidth = None, *, nu: float = 2.5, learnable: bool = False
    ) -> None:
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu={nu!r} has no closed form here; choose 0.5, 1.5 or 2.5.")
        super().__init__(bandwidth, learnable)
        self.nu = float(nu)

    @property
    def _stretch(self) -> float:
        return math.sqrt(2 * self.nu)

    @property
    def _sharp(self) -> bool:
        return self.nu == 0.5

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        squares = self._squares(y, origin, route, sign=1)
        # The lower limit keeps the root's gradient finite, the upper one the polynomial.
        tiny = torch.finfo(y.dtype).tiny
        limits = tiny, (math.log(tiny) / 2) ** 2

        def block(x: Tensor, out: Tensor | None = None) -> Tensor:
            r = squares(x, out)
            r = (r.clamp(*limits) if is_traced(r) else r.clamp_(*limits)).sqrt_()
            decay = _decay(r * -_LOG2_E)
            if self.nu == 0.5:
                return decay
            return decay * (1 + r if self.nu == 1.5 else torch.addcmul(r + 1, r, r, value=1 / 3))

        return block

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula(_MATERN[self.nu], self._unread_scale(y) * self._stretch)


def _decay(exponent: Tensor) -> Tensor:
    """2^exponent in place, for an exponent that should not be positive.

    `exp2` is faster than `exp`. Both are many times slower where they underflow, and so are later
    products, so values stop at the square root of the smallest normal number.
    """
    lowest = _LOWEST[exponent.dtype]
    if is_traced(exponent):
        exponent = exponent.clamp(lowest, 0.0)
        return (exponent / _LOG2_E).exp() if is_exported(exponent) else exponent.exp2()
    # The clamp only moves round-off, so autograd need not see it.
    (exponent.detach() if exponent.requires_grad else exponent).clamp_(lowest, 0)
    return exponent.exp2_()
