"""Models that are fitted in closed form on a layer's features."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data import Input, Needs, RemembersColumns, Shard, admit
from .._fitting.job import Job
from .._layer import NystromFeatures, column_names, feature_map, layer_fitter
from .._layer.state import learns
from .._runtime import memory
from .._runtime.comm import Group
from .._runtime.linalg import add_gram, spans, symmetric
from .._runtime.module import Model, describe
from .._runtime.precision import full_precision, widest
from .._runtime.session import session
from ..kernels._feature_map import FeatureMap
from ..kernels._precomputed import Precomputed
from .weights import as_repeated

# Rows whose products may be summed in float32, before the sum is added to a wider one.
_RUN = 16384


class Features(NamedTuple):
    """A shard and its features: those that selection left, or else a tile at a time."""

    shard: Shard
    layer: NystromFeatures
    kept: Tensor | None = None

    @property
    def map(self) -> FeatureMap:
        """From rows to features."""
        return feature_map(self.layer, self.shard.rows.dtype)

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Each tile's place and features, which are read-only."""
        if self.kept is not None:
            return ((span, self.kept[span]) for span in spans(len(self.kept), _RUN // 8))
        return ((span, tile) for span, _, tile in self.map.tiles(self.shard.rows))

    def times(self, weight: Tensor) -> Tensor:
        """Φ · weight."""
        return self.map.then(weight).of(self.shard.rows)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Φᵀ · weights, for this rank's rows."""
        total = self.zeros(self.layer.num_landmarks)
        for span, tile in self.tiles():
            total.addmv_(tile.to(total.dtype).T, weights[span])
        return total

    def gram(
        self,
        scales: Tensor | None = None,
        beside: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Aᵀ A over all ranks, where A is Φ with more columns `beside`, and scaled rows.

        Args:
            dtype: That of the products. By default it is float64 on the CPU alone, where that
                costs only twice as much. Long sums are always in the widest dtype.
        """
        rows, m = self.shard.rows, self.layer.num_landmarks
        dtype = dtype or (widest(rows.device) if rows.device.type == "cpu" else rows.dtype)
        size = m + (0 if beside is None else beside.shape[1])
        total = memory.zeros(size, size, widest(rows.device), rows.device)
        recent = memory.zeros(size, size, dtype, rows.device)
        room, summed = recent[:0], 0
        for span, tile in self.tiles():
            room = room if len(tile) <= len(room) else recent.new_empty(len(tile), size)
            block = room[: len(tile)]
            block[:, :m] = tile
            if beside is not None:
                block[:, m:] = beside[span]
            add_gram(recent, block if scales is None else block.mul_(scales[span, None].to(dtype)))
            if span.stop - summed >= _RUN or span.stop == rows.count:
                total += recent
                recent.zero_()
                summed = span.stop
        return symmetric(self.shard.comm.sum(total))

    def zeros(self, *shape: int) -> Tensor:
        """Space for such sums."""
        return self.shard.mean.new_zeros(shape)


class OnFeatures(RemembersColumns, Model):
    """A model on top of a `NystromFeatures` layer, which it fits first if need be."""

    # State that is stored in the dtype which the fit gave it, rather than in that of the rows.
    _own_precision: tuple[str, ...] = ()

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
        self,
        x: Any,
        group: Group,
        y: Any = None,
        needs: Needs = None,
        weights: Any = None,
        *,
        keep: bool = True,
    ) -> Iterator[tuple[Features, dict[str, Tensor]]]:
        """Yields the features and a dict for the new state, which is stored only on success.

        Args:
            keep: Whether the features that selection leaves are worth their memory.
        """
        state: dict[str, Tensor] = {}
        device, fitted = self.layer.landmarks.device, self.layer.is_fitted
        with session(group, device) as comm, full_precision(device):
            comm.agree(model=describe(self), fitted=fitted)
            layer = self.layer if fitted else copy.deepcopy(self.layer)
            # A fitted layer's rule has no more use for targets.
            rule: dict[str, Any] = {"method": "oasis"} if fitted else {}
            steps, names = layer_fitter(layer), column_names(layer) if fitted else None
            job = steps.job(x, y, comm, needs=needs, weights=weights, names=names, **rule)
            shard = job.shard
            kept = None if fitted else _select(layer, job, keep)
            yield Features(shard, layer, kept), state
            # Factorisations differ in their last bits, and signs, between unlike machines.
            state.update({name: comm.broadcast(value) for name, value in state.items()})
        if not fitted:
            self.layer.load_state_dict(layer.state_dict())
        self._column_names = shard.column_names
        for name, value in state.items():
            narrow = value.is_floating_point() and name not in self._own_precision
            self._assign(name, value.to(shard.rows.dtype) if narrow else value)

    def _admit(self, x: Any, *, finite: bool = False) -> Input:
        """The checked input of a fitted model."""
        if not self.get_buffer("weight").numel():
            raise self._unfitted()
        layer = self.layer
        return admit(
            x, layer.in_features, layer.landmarks.device, self._column_names, finite=finite
        )

    def _linear(self, given: Input, weight: Tensor) -> Tensor:
        """The matrix `layer(x) @ weight`, without forming the features."""
        return feature_map(self.layer, given.source.dtype).then(weight)(given.source)

    def _trimmed(self) -> dict[str, Tensor]:
        """Matrices with a row for each feature, without the zeros of the layer's unused slots."""
        used, parts = self.layer.rank, {}
        for name, tensor in self.named_buffers(recurse=False):
            by_feature = tensor.ndim == 2 and len(tensor) == self.layer.num_landmarks
            if by_feature and used < len(tensor) and not tensor[used:].any():
                parts[name] = tensor[:used].clone()
        return parts

    def _padded(self, name: str, part: Tensor) -> Tensor:
        unused = self.layer.num_landmarks - len(part)
        return torch.cat([part, part.new_zeros(unused, *part.shape[1:])])

    def _arguments(self) -> dict[str, Any]:
        return {"layer": self.layer}


def _select(layer: NystromFeatures, job: Job, keep: bool) -> Tensor | None:
    """Fit the layer, and return the rows' features if selection has them and they are wanted."""
    numbers = None
    # A precomputed matrix has no bandwidth to weigh, and must stay square.
    if job.shard.weights is not None and not isinstance(job.kernel, Precomputed):
        job.shard, numbers = as_repeated(job.shard)
    selection, features = job.select(padded=keep)
    if numbers is not None and selection.indices is not None:
        selection.indices = numbers[selection.indices]
    layer_fitter(layer).install(selection, job.shard.comm)
    return features if keep and numbers is None and not learns(layer) else None
