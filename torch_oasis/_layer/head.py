"""`KernelHead`: the layer and a conditioned linear map, in the place of `nn.Linear`."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._data import Rows, Shard, in_memory, open_input, tile_height
from .._runtime import checks, tracing
from .._runtime.comm import Comm, Group
from .._runtime.devices import move
from .._runtime.install import under
from .._runtime.module import reset
from .._runtime.precision import full_precision, working
from .._runtime.sharding import whole
from ..kernels._bandwidth import Stationary
from ..kernels._base import dense
from ..kernels._feature_map import FeatureMap
from ..kernels._names import KernelLike
from .conditioning import GAIN, Spectrum
from .features import NystromFeatures
from .fitting import Data, Fit, Refreshable
from .folding import folded_outputs, plain_outputs

# How far an input may lie from the mean of the fitted rows, in distances of the farthest of them.
_REACH = 1.5
_SAMPLE_ROWS = 4096


class KernelHead(Refreshable):
    """A kernel machine in the place of `nn.Linear`, which Adam trains at the model's own rate.

    It computes Φ(x) C Wᵀ + b. Φ is a `NystromFeatures`, and C softly whitens its output. Call
    `refresh_landmarks(model, loader)` before training, and again whenever the inputs have moved.

    A kernel of distances vanishes far from the landmarks, and so would the gradient of an encoder
    that strayed there. So an input more than 1.5 times as far from the mean as any fitted row is
    drawn in to that distance. `layer.residuals(x)` sees it where it is.

    Args:
        in_features: The width d of the input.
        out_features: The width of the output.
        num_landmarks: The width m of the features.
        kernel: A name, a `Kernel` or a callable.
        bias: Whether there is a b.
        layer_options: The other arguments of `NystromFeatures`.

    Attributes:
        layer: The `NystromFeatures`.
        weight: W, of shape `(out_features, m)`.
        bias: b, of shape `(out_features,)`, or None.

    Example:
        >>> head = KernelHead(8, 3, 32).fit(torch.randn(500, 8))
        >>> head(torch.randn(4, 10, 8)).shape
        torch.Size([4, 10, 3])
    """

    conditioner: Tensor
    centre: Tensor
    inverse_reach: Tensor  # zero where there is no limit

    def __init__(
        self,
        in_features: int,
        out_features: int,
        num_landmarks: int = 256,
        kernel: KernelLike = "gaussian",
        *,
        bias: bool = True,
        **layer_options: Any,
    ) -> None:
        layer = NystromFeatures(in_features, num_landmarks, kernel, **layer_options)
        super().__init__(layer.landmarks.device)
        self.out_features = k = checks.count("out_features", out_features)
        self.layer = layer
        self.in_features = d = self.layer.in_features
        self.num_landmarks = m = self.layer.num_landmarks
        empty = self.layer.landmarks.new_empty
        self.weight = nn.Parameter(empty(k, m))
        self.bias = nn.Parameter(empty(k)) if bias else None
        self.register_buffer("conditioner", empty(m, m))
        self.register_buffer("centre", empty(d))
        self.register_buffer("inverse_reach", empty(()))
        self.not_linear = _NotLinear()
        self._initialise()

    @property
    def is_fitted(self) -> bool:
        """Whether the layer has landmarks."""
        return self.layer.is_fitted

    def reset_parameters(self) -> None:
        """Become as newly constructed: unfitted, with random weights. Also after `to_empty`."""
        reset(self)

    def forward(self, x: Any) -> Tensor:
        """Map `(*, in_features)` to `(*, out_features)`, in the input's floating dtype."""
        source, arrangement = open_input(
            x, self.in_features, self.centre.device, self.layer._column_names
        )
        if isinstance(source, Tensor):
            return arrangement.restore(self._outputs(source))
        return arrangement.restore(torch.cat([self._outputs(tile) for tile in _tiles(source)]))

    def fit(self, data: Any, targets: Any = None, *, group: Group = None) -> Self:
        """Choose landmarks for these inputs, and condition their features. W and b are kept.

        The arguments are those of `NystromFeatures.fit`. A fit that fails leaves the old state.
        """
        self._fit(Data(data, targets), group)
        return self

    def refresh(
        self,
        data: Any,
        targets: Any = None,
        *,
        group: Group = None,
        optimizers: Iterable[Optimizer] = (),
    ) -> Self:
        """`fit`, and change W so that the outputs on `data` stay as near as they can.

        The arguments are those of `NystromFeatures.refresh`.
        """
        self._refresh(data, targets, group, optimizers)
        return self

    def extra_repr(self) -> str:
        widths = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{widths}, bias={self.bias is not None}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.not_linear = _NotLinear()  # a pickle of release 0.1 has none

    def _outputs(self, x: Tensor) -> Tensor:
        x = self._ball.draw_in(x)
        with full_precision(x.device):
            if self._may_fold(x):
                feature_map = self.layer._map(x.dtype)
                return folded_outputs(x, feature_map, self.conditioner, self.weight, self.bias)
            return plain_outputs(self.layer(x), self.conditioner, self.weight, self.bias)

    def _may_fold(self, x: Tensor) -> bool:
        """Whether folding saves work, and nobody needs to see the layer's own call."""
        if tracing.is_traced(x) or len(x) <= self.out_features:
            return False
        return tracing.is_plain_call(self.layer) and not self.layer._has_parameters()

    @property
    def _ball(self) -> "_Ball":
        return _Ball(self.centre, self.inverse_reach)

    def _open(self, data: Data, comm: Comm, refresh: bool) -> Shard:
        return self.layer._open(data, comm, refresh)

    def _compute(self, shard: Shard, refresh: bool) -> Fit:
        """The layer's new state, and then the rest from a sample of the same rows."""
        layer = self.layer._compute(shard, refresh)
        assert layer.report is not None
        size = max(_SAMPLE_ROWS, 4 * self.num_landmarks)
        sample = in_memory(shard.sample(size, np.random.default_rng(0)))
        ball = _ball_around(shard, limited=isinstance(self.layer.kernel, Stationary))
        spectrum = Spectrum(_features(layer.map, ball, sample))
        own = {**ball._asdict(), "conditioner": spectrum.conditioner()}
        report = layer.report
        if refresh and self.is_fitted:
            old = _features(self.layer._map(sample.dtype), self._ball, sample)
            old_map = self.conditioner.to(old) @ whole(self.weight).T.to(old)
            weight, error = spectrum.carry(old_map, old @ old_map)
            own["weight"] = weight.T
            report = report._replace(alignment_error=error)
        # The head keeps its dtype whatever the rows have, as DDP requires of parameters.
        state = {name: move(value, self._device, self.centre.dtype) for name, value in own.items()}
        return Fit(under("layer", layer.state) | state, report)

    @property
    def _wants_targets(self) -> bool:
        return self.layer._wants_targets

    def _drift(self, x: Tensor) -> Tensor:
        return self.layer._drift(x)

    def _learned_landmarks(self) -> list[Tensor]:
        return self.layer._learned_landmarks()

    def _reset(self) -> None:
        super()._reset()
        self._initialise()

    def _initialise(self) -> None:
        m = self.num_landmarks
        # Outputs start small, but not at zero, which would leave a later layer nothing to fit.
        bound = 0.1 / (GAIN * math.sqrt(m))
        nn.init.uniform_(self.weight, -bound, bound)
        if self.bias is not None:
            nn.init.zeros_(self.bias)
        nn.init.zeros_(self.centre)
        nn.init.zeros_(self.inverse_reach)
        # The gain alone, for a layer that is fitted directly.
        with torch.no_grad():
            self.conditioner.zero_().fill_diagonal_(GAIN * math.sqrt(m))

    def _arguments(self) -> dict[str, Any]:
        own = {"out_features": self.out_features, "bias": self.bias is not None}
        return self.layer._arguments() | own


class _NotLinear(nn.Module):
    """A module with a hook, which is never called.

    The fast path of `nn.TransformerEncoderLayer` would take W for the weight of an `nn.Linear`,
    without calling the head. It gives way if any module inside has a hook. On the head itself, a
    hook would slow each call, and torch 2.6 could not export it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.register_forward_pre_hook(_nothing)


def _nothing(module: nn.Module, inputs: Any) -> None:
    """Users' pickles name this function."""


class _Ball(NamedTuple):
    """The region that a head's inputs are kept within."""

    centre: Tensor
    inverse_reach: Tensor  # one over the radius, or zero where there is no limit

    def draw_in(self, x: Tensor) -> Tensor:
        """Dense rows in full precision, with those outside the ball moved to its surface."""
        x = dense(x).to(working(x.dtype, self.centre.dtype))
        if x.is_cpu and not tracing.is_traced(x) and self._holds(x):
            return x
        offsets = x - self.centre
        ratios = (offsets * self.inverse_reach.clone()).square().sum(1, keepdim=True)
        return x - offsets * (1 - ratios.clamp(min=1).rsqrt())

    def _holds(self, x: Tensor) -> bool:
        """Whether no row is outside, as is usual. On a GPU, asking would stall the step."""
        distances = torch.linalg.vector_norm(x.detach() - self.centre, dim=1)
        return not len(x) or distances.max().item() * self.inverse_reach.item() <= 1


def _ball_around(shard: Shard, *, limited: bool) -> _Ball:
    """A ball about the mean of all ranks' rows, half as wide again as the farthest of them."""
    centre = shard.mean.to(shard.rows.dtype)
    farthest = 0.0
    if limited:
        distances = torch.cat([(x - centre).norm(dim=1) for x in _tiles(shard.rows)])
        farthest = float(shard.comm.gather(distances).max())
    return _Ball(centre, centre.new_tensor(1 / (_REACH * farthest) if farthest else 0))


def _features(feature_map: FeatureMap, ball: _Ball, rows: Rows) -> Tensor:
    return torch.cat([feature_map(ball.draw_in(x)) for x in _tiles(rows)])


def _tiles(rows: Rows) -> Iterator[Tensor]:
    """The rows as dense matrices. There is always at least one."""
    yield torch.zeros(0, rows.width, dtype=rows.dtype, device=rows.device)
    for _, x in rows.tiles(tile_height(rows.width)):
        yield dense(x)
