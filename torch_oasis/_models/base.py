"""Models that are fitted in closed form on a layer's features."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data import Needs, Shard
from .._layer.features import NystromFeatures
from .._runtime.comm import Group
from .._runtime.linalg import add_gram, symmetric
from .._runtime.module import Model, describe
from .._runtime.precision import full_precision, widest
from .._runtime.session import session
from ..kernels._feature_map import FeatureMap


class Features(NamedTuple):
    """A shard and the map to its features, which are only ever held a tile at a time."""

    shard: Shard
    layer: NystromFeatures

    @property
    def map(self) -> FeatureMap:
        """From rows to features."""
        return self.layer._map(self.shard.rows.dtype)

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Each tile's place and features, in float64 for the sake of sums over many rows."""
        wide = widest(self.shard.rows.device)
        return ((span, features.to(wide)) for span, _, features in self.map.tiles(self.shard.rows))

    def times(self, weight: Tensor) -> Tensor:
        """Φ · weight."""
        return self.map.then(weight).of(self.shard.rows)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Φᵀ · weights, for this rank's rows."""
        total = self.zeros(self.layer.num_landmarks)
        for span, tile in self.tiles():
            total.addmv_(tile.T, weights[span])
        return total

    def moments(
        self, scales: Tensor | None = None, beside: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Aᵀ A and Aᵀ 1 over all ranks, where A is Φ with scaled rows, and more columns beside."""
        size = self.layer.num_landmarks + (0 if beside is None else beside.shape[1])
        sums = self.zeros(size + 1, size)
        for span, tile in self.tiles():
            tile = tile if scales is None else tile.mul_(scales[span, None])
            tile = tile if beside is None else torch.cat([tile, beside[span].to(tile.dtype)], 1)
            add_gram(sums[:size], tile)
            sums[size] += tile.sum(0)
        sums = self.shard.comm.sum(sums)
        return symmetric(sums[:size]), sums[size]

    def zeros(self, *shape: int) -> Tensor:
        """Space for such sums."""
        return self.shard.mean.new_zeros(shape)


class OnFeatures(Model):
    """A model on top of a `NystromFeatures` layer, which it fits first if need be."""

    def __init__(self, layer: NystromFeatures) -> None:
        super().__init__()
        if not isinstance(layer, NystromFeatures):
            raise TypeError(
                f"layer must be a NystromFeatures, got {type(layer).__name__}; "
                "pass NystromFeatures(in_features, num_landmarks)."
            )
        self.layer = layer
        self.to(layer.landmarks.device)

    def _register(self, *names: str) -> None:
        """Buffers that are empty until a fit."""
        for name in names:
            self.register_buffer(name, self.layer.landmarks.new_zeros(0))

    @contextmanager
    def _fitting(
        self, x: Any, group: Group, y: Any = None, needs: Needs = None
    ) -> Iterator[tuple[Features, dict[str, Tensor]]]:
        """Yields the features and a dict for the new state, which is stored only on success."""
        state: dict[str, Tensor] = {}
        with session(group) as comm, full_precision(self.layer.landmarks.device):
            comm.agree(model=describe(self), fitted=self.layer.is_fitted)
            layer = self.layer if self.layer.is_fitted else copy.deepcopy(self.layer)
            # A fitted layer's rule has no more use for targets.
            unguided = replace(layer._options, method="oasis") if layer.is_fitted else None
            job = layer._job(x, y, comm, unguided, needs=needs)
            if not layer.is_fitted:
                layer._install(job.select().selection, comm)
            yield Features(job.shard, layer), state
            # Factorisations differ in their last bits, and signs, between unlike machines.
            state.update({name: comm.broadcast(value) for name, value in state.items()})
        if layer is not self.layer:
            self.layer.load_state_dict(layer.state_dict())
        dtype = job.shard.rows.dtype
        for name, value in state.items():
            self._assign(name, value.to(dtype) if value.is_floating_point() else value)

    def _linear(self, x: Any, weight: Tensor) -> Tensor:
        """`layer(x) @ weight`, without forming the features."""
        if not weight.numel():
            raise self._unfitted()
        return self.layer._transform(x, weight)

    def _arguments(self) -> dict[str, Any]:
        return {"layer": self.layer}
