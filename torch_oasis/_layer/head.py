"""`KernelHead`: the layer and a conditioned linear map, in the place of `nn.Linear`."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._data import Rows, Shard, admit, in_memory, tile_height
from .._data.columns import Names
from .._runtime import checks
from .._runtime.comm import Group
from .._runtime.devices import move
from .._runtime.module import Model, arguments_of, assign, reset
from .._runtime.precision import full_precision, working
from .._runtime.session import session
from .._runtime.sharding import whole
from ..kernels._bandwidth import Stationary
from ..kernels._base import dense
from ..kernels._names import KernelLike
from .conditioning import GAIN, Spectrum
from .features import NystromFeatures, layer_fitter
from .fitting import Report, fitter
from .state import column_names, remember_columns, transform

# How far an input may lie from the mean of the fitted rows, in distances of the farthest of them.
_REACH = 1.5
_SAMPLE_ROWS = 4096


class KernelHead(Model):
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
        source, form = admit(x, self.in_features, self.centre.device, column_names(self.layer))
        if isinstance(source, Tensor):
            return form.restore(self._outputs(source))
        return form.restore(torch.cat([self._outputs(tile) for tile in _tiles(source)]))

    def fit(self, data: Any, targets: Any = None, *, group: Group = None) -> Self:
        """Choose landmarks for these inputs, and condition their features. W and b are kept.

        The arguments are those of `NystromFeatures.fit`. A fit that fails leaves the old state.
        """
        HeadFitter(self).fit(data, targets, group)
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
        HeadFitter(self).refresh(data, targets, group, optimizers)
        return self

    def extra_repr(self) -> str:
        widths = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{widths}, bias={self.bias is not None}"

    def _outputs(self, x: Tensor) -> Tensor:
        features = self.layer(_within_reach(self, x))
        dtype = features.dtype
        bias = None if self.bias is None else self.bias.to(dtype)
        with full_precision(features.device):
            # DDP overwrites buffers in place, perhaps before this graph's backward pass.
            conditioner = self.conditioner.to(dtype, copy=True)
            return nn.functional.linear(features, self.weight.to(dtype) @ conditioner, bias)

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
        return arguments_of(self.layer) | own


class HeadFitter:
    """Fits a head's layer, and then the rest of its state to a sample of the same rows."""

    def __init__(self, head: KernelHead) -> None:
        self._head, self._steps = head, layer_fitter(head.layer)

    @property
    def wants_targets(self) -> bool:
        """See `Fitter`."""
        return self._steps.wants_targets

    def drift(self, x: Tensor) -> Tensor:
        """See `Fitter`."""
        return self._steps.drift(x)

    def fit(self, data: Any, targets: Any, group: Group) -> None:
        """Start afresh, but for the weights."""
        with self._fitting(data, targets, group, None) as (shard, sample):
            self._head.layer.fit(shard.rows, shard.targets, group=group)
            self._condition(shard, sample)

    def refresh(
        self, data: Any, targets: Any, group: Group, optimizers: Iterable[Optimizer] = ()
    ) -> Report:
        """See `Fitter`. The alignment error is that of the head's outputs."""
        head = self._head
        with self._fitting(data, targets, group, column_names(head.layer)) as (shard, sample):
            old = None
            shard.comm.agree(fitted=head.is_fitted)
            if head.is_fitted:
                features = self._features(sample)
                old_map = head.conditioner.to(features) @ whole(head.weight).T.to(features)
                old = old_map, features @ old_map
            report = self._steps.refresh(shard.rows, shard.targets, group, optimizers)
            spectrum = self._condition(shard, sample)
            if old is None:
                return report
            weight, error = spectrum.carry(*old)
            self._store(shard, weight=weight.T)
        return report._replace(alignment_error=error)

    @contextmanager
    def _fitting(
        self, data: Any, targets: Any, group: Group, names: Names
    ) -> Iterator[tuple[Shard, Rows]]:
        """The checked rows, and a sample that all ranks share. A failure restores the head."""
        head, device = self._head, self._head.centre.device
        earlier = {name: value.clone() for name, value in head.state_dict().items()}
        try:
            with session(group, device) as comm, full_precision(device):
                shard = self._steps.job(data, targets, comm, names=names).shard
                count = max(_SAMPLE_ROWS, 4 * head.num_landmarks)
                yield shard, in_memory(shard.sample(count, np.random.default_rng(0)))
                remember_columns(head.layer, shard.column_names)
        except BaseException:
            head.load_state_dict(earlier)
            raise

    def _condition(self, shard: Shard, sample: Rows) -> Spectrum:
        head = self._head
        centre = shard.mean.to(sample.dtype)
        distances = torch.cat([(x - centre).norm(dim=1) for x in _tiles(shard.rows)])
        farthest = float(shard.comm.gather(distances).max())
        limited = farthest > 0 and isinstance(head.layer.kernel, Stationary)
        inverse_reach = centre.new_tensor(1 / (_REACH * farthest) if limited else 0)
        self._store(shard, centre=centre, inverse_reach=inverse_reach)
        spectrum = Spectrum(self._features(sample))
        self._store(shard, conditioner=spectrum.conditioner())
        return spectrum

    def _features(self, rows: Rows) -> Tensor:
        head = self._head
        return torch.cat([transform(head.layer, _within_reach(head, x)) for x in _tiles(rows)])

    def _store(self, shard: Shard, **state: Tensor) -> None:
        """Give every rank the first one's values. DDP needs a parameter to keep its dtype."""
        for name, value in state.items():
            own = getattr(self._head, name)
            assign(self._head, name, shard.comm.broadcast(move(value, own.device, own.dtype)))


fitter.register(KernelHead, HeadFitter)


def _within_reach(head: KernelHead, x: Tensor) -> Tensor:
    """Dense rows in full precision, with those beyond the head's reach drawn in to it."""
    x = dense(x).to(working(x.dtype, head.centre.dtype))
    offsets = x - head.centre
    ratios = (offsets * head.inverse_reach.clone()).square().sum(1, keepdim=True)
    return x - offsets * (1 - ratios.clamp(min=1).rsqrt())


def _tiles(rows: Rows) -> Iterator[Tensor]:
    """The rows as dense matrices. There is always at least one."""
    yield torch.zeros(0, rows.width, dtype=rows.dtype, device=rows.device)
    for _, x in rows.tiles(tile_height(rows.width)):
        yield dense(x)
