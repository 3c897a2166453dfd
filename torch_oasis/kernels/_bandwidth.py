"""The bandwidth of a stationary kernel: given, fitted or learned."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._data import Shard
from .._runtime.devices import move
from .._runtime.precision import HOST
from .._runtime.sharding import fetched, is_sharded, whole
from .._runtime.tracing import is_traced
from ._base import BuiltIn
from ._optimizer_state import reshape_at_next_step

Bandwidth = float | Sequence[float] | Tensor | None


class Stationary(BuiltIn):
    """The bandwidth is a given or fitted `base`, times a learned factor if it is learnable."""

    base: Tensor
    _resizable = ("base",)
    _given: float | list[float] = math.nan  # the user's bandwidth, which `_reset` returns to

    def __init__(self, bandwidth: Bandwidth, learnable: bool) -> None:
        super().__init__()
        self._note(bandwidth)
        self.register_buffer("base", self._initial_base())
        # It has a dimension even for a single bandwidth, since FSDP cannot shard a scalar.
        self.log_factor = (
            nn.Parameter(self.base.new_zeros(self.base.numel())) if learnable else None
        )

    @property
    def bandwidth(self) -> Tensor | None:
        """The current bandwidth, or None if it is automatic and not yet fitted."""
        return None if self.base.isnan().any() else self._bandwidth()

    @bandwidth.setter
    def bandwidth(self, value: Bandwidth) -> None:
        self._note(value)
        self._reset()

    def extra_repr(self) -> str:
        fitted = self._automatic and not self.base.is_meta and not self.base.isnan().any()
        note = f", fitted_bandwidth={float(self.base.mean()):.4g}" if fitted else ""
        return super().extra_repr() + note

    def _note(self, bandwidth: Bandwidth) -> None:
        self._given = math.nan if bandwidth is None else _positive("bandwidth", bandwidth).tolist()
        self._automatic = bandwidth is None

    def _initial_base(self) -> Tensor:
        return torch.tensor(self._given, dtype=torch.float64, device=HOST)

    def _reset(self) -> None:
        self._assign("base", self._initial_base())
        if self.log_factor is None:
            return
        if self.log_factor.numel() != self.base.numel():
            self.log_factor.data = self.log_factor.new_zeros(self.base.numel())
        nn.init.zeros_(self.log_factor.detach())

    def _follow(self, dtype: torch.dtype) -> None:
        factor = self.log_factor
        if factor is not None and factor.dtype != dtype and not is_sharded(factor):
            with torch.inference_mode(factor.is_inference()), torch.no_grad():
                factor.grad, factor.data = None, factor.detach().to(dtype)

    def _check_shapes(self, state_dict: Any, prefix: str) -> None:
        super()._check_shapes(self._in_own_form(state_dict, prefix), prefix)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        stored = state_dict.get(prefix + "log_factor")
        if (
            stored is not None
            and self.log_factor is not None
            and stored.ndim < self.log_factor.ndim
        ):
            reshape_at_next_step(self.log_factor)
        super()._load_from_state_dict(self._in_own_form(state_dict, prefix), prefix, *args)

    def _in_own_form(self, state_dict: Any, prefix: str) -> Any:
        """Release 0.1 stored the factor in float64, and a single one as a scalar."""
        stored = state_dict.get(prefix + "log_factor")
        own = self.log_factor
        if stored is None or own is None or is_sharded(stored) or stored.numel() != own.numel():
            return state_dict
        return {**state_dict, prefix + "log_factor": stored.reshape(own.shape).to(own.dtype)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not self._automatic and "_given" not in state:  # a pickle of release 0.1
            self._given = self.base.tolist()

    def _bandwidth(self) -> Tensor:
        base = fetched(self, "base", self.base)
        if self.log_factor is None:
            return base
        factor = whole(fetched(self, "log_factor", self.log_factor))
        return base * factor.to(base.dtype).exp().reshape(base.shape)

    def _scale(self, y: Tensor) -> Tensor:
        """The reciprocal of the bandwidth, checked against the rows it is to be used on."""
        if not is_traced(y) and self.base.isnan().any():
            raise RuntimeError(
                f"This {type(self).__name__} kernel has no bandwidth yet; give it one, or use the "
                "fitted copy, selection.kernel or layer.kernel."
            )
        return self._unread_scale(y)

    def _unread_scale(self, y: Tensor) -> Tensor:
        """`_scale` without a look at its value, which would wait for the device."""
        bandwidth = self._bandwidth()
        if bandwidth.ndim and bandwidth.shape[0] != y.shape[1]:
            raise ValueError(
                f"The kernel has {len(bandwidth)} bandwidths, but the rows have {y.shape[1]} "
                "features; pass one bandwidth, or one for each feature."
            )
        return move(bandwidth, y.device).reciprocal()

    def _diagonal(self, x: Tensor) -> Tensor:
        return torch.ones(x.shape[0], dtype=x.dtype, device=x.device)

    @property
    def _is_fitted_to_data(self) -> bool:
        return self._automatic

    def _fit(self, shard: Shard) -> None:
        if self._automatic:
            spread = self._spread(shard.variance)
            self._assign("base", torch.where(spread > 0, spread, 1))  # any serves equal rows

    def _spread(self, variance: Tensor) -> Tensor:
        return (variance.sum(-1) / 2).sqrt()

    def _arguments(self) -> dict[str, Any]:
        bandwidth = None if self._automatic else self.base.tolist()
        own = {"bandwidth": bandwidth, "learnable": self.log_factor is not None}
        others = [name for name in self._argument_names() if name not in (*own, "gamma")]
        return own | {name: getattr(self, name) for name in others}


def only_gamma(gamma: Bandwidth, bandwidth: Bandwidth) -> Tensor:
    """A checked `gamma`, which cannot be given beside a bandwidth."""
    if bandwidth is not None:
        raise ValueError(
            f"Got both bandwidth={bandwidth} and gamma={gamma}, which set the same thing; pass one."
        )
    return _positive("gamma", gamma)


def _positive(name: str, value: Any) -> Tensor:
    def problem() -> str:
        return (
            f"{name} must be a positive number or one for each feature, got {value!r}; pass None "
            "to have it fitted."
        )

    try:
        value = value.detach().to(HOST) if isinstance(value, Tensor) else value
        tensor = torch.asarray(
            value, dtype=torch.float64, device=HOST, copy=True, requires_grad=False
        )
    except (TypeError, ValueError) as error:
        raise TypeError(problem()) from error
    numbers = tensor.flatten().tolist()
    if tensor.ndim > 1 or not (numbers and all(0 < each < math.inf for each in numbers)):
        raise ValueError(problem())
    return tensor
