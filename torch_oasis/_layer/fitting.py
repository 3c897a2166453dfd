"""Choose a layer's landmarks and make them its state."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._data import Needs, Rows
from .._data.columns import Names
from .._fitting.job import Job
from .._runtime import checks
from .._runtime.comm import Comm, Group
from .._runtime.module import counter
from .._runtime.precision import full_precision
from .._runtime.session import session
from .._runtime.sharding import gathered, is_sharded, whole
from .._runtime.tracing import is_fsdp2_managed
from .._selection.options import Options
from .._selection.result import Selection, map_of, names_of
from .._selection.rules import RULES
from ..kernels._copies import adopt
from .alignment import forget_rows, procrustes
from .padding import padded
from .state import LayerState, column_names, feature_map, learns, store
from .whitening import unexplained_trace, whitening


class Report(NamedTuple):
    """How a fit or refresh went."""

    rank: int
    residual: float  # the relative trace error on the data
    alignment_error: float


class Fitter(Protocol):
    """What a training loop needs in order to keep a module's landmarks up to date."""

    @property
    def wants_targets(self) -> bool:
        """Whether `refresh` has a use for targets."""

    def drift(self, x: Tensor) -> Tensor:
        """The unexplained and total trace of these rows, on the scale of `Report.residual`."""

    def refresh(
        self, data: Any, targets: Any, group: Group, optimizers: Iterable[Optimizer] = ()
    ) -> Report:
        """Fit the module, or if it is fitted, choose anew and keep its outputs' meaning."""


@singledispatch
def fitter(module: nn.Module) -> Fitter:
    """The fitter of a `NystromFeatures` or a `SEED`."""
    raise TypeError(f"A {type(module).__name__} has no landmarks; pass a NystromFeatures or SEED.")


class LayerFitter:
    """A fit in two steps, `job` and `install`, between which a caller may do more with the rows."""

    def __init__(self, layer: LayerState, options: Options) -> None:
        self.layer, self.options = layer, options

    @property
    def wants_targets(self) -> bool:
        """Whether the rule needs targets."""
        return RULES[self.options.method].needs_targets

    def job(
        self,
        data: Any,
        targets: Any,
        comm: Comm,
        *,
        needs: Needs = None,
        widen: bool = True,
        names: Names = None,
        weights: Any = None,
        **changes: Any,
    ) -> Job:
        """The checked rows, in the layer's width, dtype and device. `changes` amend the options.

        A table's columns are matched to `names`, if there are any.
        """
        layer, options = self.layer, replace(self.options, **changes)
        like = layer.landmarks
        form = {"width": layer.in_features, "dtype": like.dtype, "device": like.device}
        form |= {"widen": widen and not any(map(is_sharded, layer.parameters()))}
        return Job(
            data, targets, layer.kernel, options, comm, needs, names=names, weights=weights, **form
        )

    def install(
        self,
        selection: Selection,
        comm: Comm,
        *,
        rotation: Tensor | None = None,
        order: Tensor | None = None,
    ) -> None:
        """Make a selection the state. Everything that can fail comes before the first write."""
        layer = self.layer
        if is_fsdp2_managed(layer) and not all(map(is_sharded, layer.parameters())):
            checks.warn(
                "FSDP has this layer's parameters gathered, and will discard the new landmarks "
                "with them; call reshard() first, or use refresh_landmarks(model, loader)."
            )
        m, rank, device = layer.num_landmarks, selection.rank, layer.landmarks.device
        points = selection.landmarks if order is None else selection.landmarks[order]
        if not rank:
            points = points.new_zeros(1, layer.in_features)
        landmarks = padded("landmarks", points, m)
        indices, used = torch.full((m,), -1, device=device), counter(rank, device)
        if selection.indices is not None and order is None:
            indices[:rank] = selection.indices
        if order is not None or learns(layer):
            projection = whitening(selection.kernel, landmarks, used).projection
        else:
            projection = padded("projection", map_of(selection, landmarks.dtype).projection, m)
        if rotation is None:
            rotation = torch.eye(m, dtype=landmarks.dtype, device=device)
        else:
            rotation = rotation.to(landmarks.dtype)
            projection = projection @ rotation
        projection = comm.broadcast(projection)
        state = {"landmarks": landmarks, "indices": indices, "used": used}
        adopt(layer.kernel, selection.kernel)
        with gathered(layer, write=True):
            store(layer, names_of(selection), **state, projection=projection, rotation=rotation)

    def drift(self, x: Tensor) -> Tensor:
        """See `Fitter`."""
        layer = self.layer
        with gathered(layer), torch.no_grad():
            return unexplained_trace(layer.kernel, layer.landmarks[: layer.rank], x)

    def refresh(
        self, data: Any, targets: Any, group: Group, optimizers: Iterable[Optimizer] = ()
    ) -> Report:
        """See `Fitter`."""
        layer = self.layer
        device = layer.landmarks.device
        with session(group, device) as comm, full_precision(device):
            # DDP stops averaging the gradient of a parameter whose dtype has changed.
            widen = not list(layer.parameters())
            job = self.job(data, targets, comm, widen=widen, names=column_names(layer))
            comm.agree(fitted=layer.is_fitted)
            selection, _ = job.select()
            rotation, error = None, 0.0
            if layer.is_fitted:
                pairs = self._pairs(selection, job.shard.rows)
                rotation, error = procrustes(pairs, layer.rotation, comm)
            before = whole(layer.landmarks).clone()
            self.install(selection, comm, rotation=rotation)
            forget_rows(optimizers, layer.landmarks, (whole(layer.landmarks) != before).any(1))
        residual = float(selection.trace_errors[-1]) if selection.rank else 0.0
        return Report(selection.rank, residual, error)

    def _pairs(self, selection: Selection, rows: Rows) -> Iterator[tuple[Tensor, Tensor]]:
        """Each tile's features under the selection, and under the layer as it is."""
        old = feature_map(self.layer, rows.dtype)
        spare = self.layer.num_landmarks - selection.rank
        for _, x, new in map_of(selection, rows.dtype).tiles(rows):
            yield nn.functional.pad(new, (0, spare)), old(x)
