"""From open rows to a layer's new state. Nothing here changes the layer."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._data import Rows, Shard
from .._runtime.comm import Comm
from .._runtime.install import State, under
from .._runtime.module import counter
from .._selection.engine import Observer
from .._selection.landmarks import choose_landmarks
from .._selection.options import Options
from .._selection.result import Selection
from ..kernels._copies import fitted_state
from ..kernels._feature_map import FeatureMap
from .alignment import procrustes
from .checksum import Sources
from .fitting import Fit, Report
from .forward import LayerForward
from .padding import padded
from .whitening import whitening


@dataclass(kw_only=True)
class LayerFit(Fit):
    """A layer's new state, with what a model that holds the layer needs in order to go on."""

    selection: Selection
    map: FeatureMap  # what the layer will compute, once the state is installed
    features: Tensor | None = None  # of this rank's rows, if selection left them


def select_for(
    layer: LayerForward,
    shard: Shard,
    options: Options,
    *,
    keep_features: bool = False,
    observer: Observer | None = None,
) -> LayerFit:
    """Choose landmarks among the rows, without regard to those that the layer has."""
    selection, features = choose_landmarks(
        shard, layer.kernel, options, padded=keep_features, observer=observer
    )
    fit = _with_landmarks(layer, selection, selection.landmarks, selection.indices)
    if keep_features and not layer._has_parameters():
        fit.features = features
    return fit


def reselect_for(layer: LayerForward, shard: Shard, options: Options) -> LayerFit:
    """Choose new landmarks, and rotate their features onto the layer's present ones."""
    shard.comm.agree(fitted=layer.is_fitted)
    if not layer.is_fitted:
        return select_for(layer, shard, options)
    selection = choose_landmarks(shard, layer.kernel, options).selection
    rotation, error = _alignment(layer, selection, shard.rows, shard.comm)
    fit = _with_landmarks(layer, selection, selection.landmarks, selection.indices, rotation)
    fit.report = _report(selection, error)
    return fit


def take_as_landmarks(layer: LayerForward, shard: Shard, options: Options) -> LayerFit:
    """Make the rows the landmarks, in their order. Selection only drops the dependent ones."""
    fit_kernel = not layer.is_fitted
    selection = choose_landmarks(shard, layer.kernel, options, fit_kernel=fit_kernel).selection
    assert selection.indices is not None
    kept, order = selection.indices.sort()
    selection.kernel._after_selection(kept)
    return _with_landmarks(layer, selection, selection.landmarks[order], None, reordered=True)


def _with_landmarks(
    layer: LayerForward,
    selection: Selection,
    points: Tensor,
    indices: Tensor | None,
    rotation: Tensor | None = None,
    *,
    reordered: bool = False,
) -> LayerFit:
    """The state for these landmarks, padded to the layer's width."""
    size = layer.num_landmarks
    kernel = selection.kernel
    used = counter(selection.rank, points.device)
    if not selection.rank:
        points = points.new_zeros(1, layer.in_features)
    if indices is None:
        indices = torch.zeros(0, dtype=torch.int64, device=points.device)
    landmarks = padded("landmarks", points, size)

    # Selection leaves a projection, but a layer that trains must give what a training step will.
    if reordered or layer._has_parameters():
        projection = whitening(kernel, landmarks, used).projection
    else:
        projection = padded("projection", selection._projection, size)
    if rotation is None:
        rotation = torch.eye(size, dtype=landmarks.dtype, device=landmarks.device)
    else:
        rotation = rotation.to(landmarks.dtype)
        projection = projection @ rotation

    state: State = {
        "landmarks": landmarks,
        "indices": padded("indices", indices, size),
        "used": used,
        "projection": projection,
        "rotation": rotation,
        "checksum": Sources.of(kernel, landmarks, used).checksum(),
        "_column_names": selection._column_names,
    }
    state |= under("kernel", fitted_state(kernel))
    feature_map = FeatureMap(kernel, landmarks, projection, landmarks.dtype)
    return LayerFit(state, _report(selection), selection=selection, map=feature_map)


def _alignment(
    layer: LayerForward, selection: Selection, rows: Rows, comm: Comm
) -> tuple[Tensor, float]:
    """The rotation that takes the selection's features nearest to the layer's, and its error."""
    old = layer._map(rows.dtype)
    unused = layer.num_landmarks - selection.rank

    def pairs() -> Iterator[tuple[Tensor, Tensor]]:
        for _, x, new in selection._feature_map(rows.dtype).tiles(rows):
            yield nn.functional.pad(new, (0, unused)), old(x)

    return procrustes(pairs(), layer.rotation, comm)


def _report(selection: Selection, alignment_error: float = 0.0) -> Report:
    residual = float(selection.trace_errors[-1]) if selection.rank else 0.0
    return Report(selection.rank, residual, alignment_error)
