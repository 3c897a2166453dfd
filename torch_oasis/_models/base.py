"""Models that are fitted in closed form on a layer's features."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._data import Input, Needs, RemembersColumns, Shard, open_input
from .._data.derived import Subset
from .._layer import Data, Fit, Fittable, NystromFeatures
from .._layer.compute import select_for
from .._runtime import memory
from .._runtime.comm import Comm
from .._runtime.install import State, under
from .._runtime.linalg import add_gram, spans, symmetric
from .._runtime.module import describe
from .._runtime.precision import widest
from ..kernels._feature_map import FeatureMap
from ..kernels._precomputed import Precomputed
from .weights import as_repeated

# Rows whose products may be summed in float32, before the sum is added to a wider one.
_RUN = 16384


class Features(NamedTuple):
    """A shard and its features: those that selection left, or else a tile at a time."""

    shard: Shard
    map: FeatureMap  # from rows to features; it has the fitted kernel
    rank: int  # the number of landmarks in use
    kept: Tensor | None = None

    @property
    def width(self) -> int:
        """The number of features, m."""
        return self.map.projection.shape[1]

    def tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Each tile's place and features, which are read-only."""
        if self.kept is not None:
            return ((span, self.kept[span]) for span in spans(len(self.kept), _RUN // 8))
        return ((span, tile) for span, _, tile in self.map.tiles(self.shard.rows))

    def subset(self, positions: Tensor) -> "Features":
        """Those of this rank's rows at ascending positions."""
        shard = self.shard.with_rows(Subset(self.shard.rows, positions))
        return self._replace(shard=shard, kept=None if self.kept is None else self.kept[positions])

    def times(self, weight: Tensor) -> Tensor:
        """Φ · weight."""
        return self.map.then(weight).of(self.shard.rows)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Φᵀ · weights, for this rank's rows."""
        total = self.zeros(self.width)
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
        rows = self.shard.rows
        m = self.width
        dtype = dtype or (widest(rows.device) if rows.device.type == "cpu" else rows.dtype)
        size = m + (0 if beside is None else beside.shape[1])
        total = memory.zeros(size, size, widest(rows.device), rows.device)
        recent = memory.zeros(size, size, dtype, rows.device)
        room = recent[:0]
        summed = 0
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


class OnFeatures(RemembersColumns, Fittable):
    """A model on top of a `NystromFeatures` layer, which it fits first if need be.

    A subclass writes `_solve`.
    """

    _needs: ClassVar[Needs] = None  # the targets that a fit takes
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

    def _open(self, data: Data, comm: Comm, refresh: bool) -> Shard:
        layer = self.layer
        comm.agree(model=describe(self), fitted=layer.is_fitted)
        # A fitted layer's rule has no more use for targets.
        options = replace(layer._options, method="oasis") if layer.is_fitted else layer._options
        return layer._open_for(
            data, comm, options, needs=self._needs, match_columns=layer.is_fitted
        )

    def _compute(self, shard: Shard, refresh: bool) -> Fit:
        layer = self.layer
        if layer.is_fitted:
            state: State = {}
            features = Features(shard, layer._map(shard.rows.dtype), layer.rank)
        else:
            state, features = _select(layer, shard, self._reads_features)
        return Fit(state | self._stored(self._solve(features), shard))

    def _stored(self, solved: dict[str, Tensor], shard: Shard) -> State:
        """The model's own state in the form in which it is kept."""
        state: State = {"_column_names": shard.column_names}
        for name, value in solved.items():
            narrow = value.is_floating_point() and name not in self._own_precision
            state[name] = value.to(shard.rows.dtype) if narrow else value
        return state

    def _solve(self, features: Features) -> dict[str, Tensor]:
        """The model's own state, from the features of the rows."""
        raise NotImplementedError

    @property
    def _reads_features(self) -> bool:
        """Whether the features that selection leaves are worth their memory."""
        return True

    def _open_input(self, x: Any, *, finite: bool = False) -> Input:
        """The checked input of a fitted model."""
        if not self.get_buffer("weight").numel():
            raise self._unfitted()
        layer = self.layer
        return open_input(
            x, layer.in_features, layer.landmarks.device, self._column_names, finite=finite
        )

    def _linear(self, given: Input, weight: Tensor) -> Tensor:
        """The matrix `layer(x) @ weight`, without forming the features."""
        return self.layer._map(given.source.dtype).then(weight)(given.source)

    def _trimmed(self) -> dict[str, Tensor]:
        """Matrices with a row for each feature, without the zeros of the layer's unused slots."""
        used = self.layer.rank
        parts = {}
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


def _select(layer: NystromFeatures, shard: Shard, keep: bool) -> tuple[State, Features]:
    """The state of an unfitted layer for these rows, and their features."""
    numbers = None
    counted = shard
    # A precomputed matrix has no bandwidth to weigh, and must stay square.
    if shard.weights is not None and not isinstance(layer.kernel, Precomputed):
        counted, numbers = as_repeated(shard)
    fit = select_for(layer, counted, layer._options, keep_features=keep and numbers is None)
    if numbers is not None:  # rows of no weight were dropped, and still count in the indices
        indices = fit.state["indices"]
        fit.state["indices"] = numbers[indices].where(indices >= 0, -1)
    return under("layer", fit.state), Features(shard, fit.map, fit.selection.rank, fit.features)
