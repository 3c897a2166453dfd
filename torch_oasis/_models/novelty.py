"""`NoveltyScore`: how far an embedding lies from those of the training data."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._data import RemembersColumns, Shard, in_memory, open_input, open_shard, tile_height
from .._layer.fitting import Data, Fit, Refreshable, Report
from .._runtime import checks, tracing
from .._runtime.comm import Comm, Group
from .._runtime.devices import factorise, move, supported
from .._runtime.module import counter, reset
from .._runtime.precision import default_device, full_precision, working
from .._selection.centroids import Assignment, lloyd

_FALSE_ALARMS = 0.05  # the share of familiar rows that score above 1
_HELD_OUT = 0.2  # the share of the distinct rows that set the threshold
_FEWEST_ROWS_PER_LANDMARK = 2
_MOST_ROWS_PER_LANDMARK = 32
_MOST_AXES = 64
# An axis counts for half in a squared distance if it has this many times the mean variance.
_SOFTENING = 3.0
_ITERATIONS = 4  # of k-means before and after the axes are found, and of the search for them


class NoveltyScore(RemembersColumns, Refreshable):
    """Scores how unfamiliar an embedding is. About one familiar row in twenty exceeds 1.

    A row h becomes z = (h / ‖h‖, ½ log ‖h‖), and its score is minⱼ ‖S (z − cⱼ)‖ / t. The
    landmarks cⱼ are k-means centroids. S shrinks the directions in which the fitted rows vary most
    about their centroids. The threshold t comes from rows that placed no landmark.

    Call it on an encoder's output, beside any head. It has no parameters, and passes no gradient.
    `refresh_landmarks` and the callbacks fit it, as does `fit`.

    Args:
        in_features: The width d of the input.
        num_landmarks: The most landmarks. There are at most two for every five distinct rows.
        device: Where the state lives and fitting runs.
        dtype: The state's dtype. It is never less than float32.

    Attributes:
        threshold: t, a scalar.

    Example:
        >>> novelty = NoveltyScore(8, 64).fit(torch.randn(1000, 8) + 3)
        >>> novelty(torch.tensor([[3.0], [-3.0]]).expand(2, 8)) > 1
        tensor([False,  True])
    """

    centre: Tensor  # see `_Space`
    axes: Tensor
    landmarks: Tensor  # (m, d + 1), in that space. Unused slots repeat the first.
    threshold: Tensor
    used: Tensor  # the number of landmarks, or -1 before a fit

    def __init__(
        self,
        in_features: int,
        num_landmarks: int = 1024,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        place = default_device() if device is None else torch.device(device)
        super().__init__(place)
        self.in_features = d = checks.count("in_features", in_features)
        self.num_landmarks = m = checks.count("num_landmarks", num_landmarks)
        dtype = supported(working(dtype or torch.get_default_dtype()), place)
        shapes = {
            "centre": (d + 1,),
            "axes": (d + 1, min(d, _MOST_AXES)),
            "landmarks": (m, d + 1),
            "threshold": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=dtype, device=place))
        self.register_buffer("used", counter(-1, place))

    @property
    def rank(self) -> int:
        """The number of landmarks in use: 0 before a fit."""
        return max(round(float(self.used)), 0)

    @property
    def is_fitted(self) -> bool:
        """Whether there are landmarks and a threshold."""
        return self.rank > 0

    def fit(self, rows: Any, *, group: Group = None) -> Self:
        """Place the landmarks and set the threshold. A fit that fails leaves the old state.

        Args:
            rows: Familiar `(*, in_features)` rows, from any source that `select_landmarks` takes.
                A sample of at most 32 for each landmark is used.
            group: The ranks that fit together, each with its own rows.
        """
        self._fit(Data(rows), group)
        return self

    def forward(self, h: Any) -> Tensor:
        """Map `(*, in_features)` to `(*,)` scores, in the input's floating dtype."""
        given = open_input(h, self.in_features, self._device, self._column_names)
        if isinstance(given.source, Tensor) and tracing.is_traced(given.source):
            tracing.require(lambda used: used >= 0, self.used, self._unfitted_message())
            distances = self._distances(given.source.detach())
        else:
            # Reading from a GPU would stall the step, so there an unfitted score gives NaN.
            if self.used.is_cpu and not self.is_fitted:
                raise self._unfitted()
            tiles = given.rows.tiles(tile_height(self.num_landmarks, self._device))
            parts = [self._distances(x.to_dense()) for _, x in tiles]
            distances = torch.cat(parts) if parts else self.threshold.new_zeros(0)
        scores = torch.where(self.used > 0, distances / self.threshold, math.nan)
        if given.arrangement.dtype == torch.float16:
            scores = scores.clamp(max=torch.finfo(torch.float16).max)
        return given.arrangement.restore(scores)

    def score(self, h: Any) -> Tensor:
        """The same as calling the module."""
        return self(h)

    def reset_parameters(self) -> None:
        """Become as newly constructed: unfitted."""
        reset(self)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, num_landmarks={self.num_landmarks}"

    def _distances(self, x: Tensor) -> Tensor:
        dtype = working(x.dtype, self.landmarks.dtype)
        with full_precision(x.device):
            points = self._space(dtype).place(x.to(dtype))
            return _distances_to_nearest(points, self.landmarks.to(dtype))

    def _space(self, dtype: torch.dtype) -> "_Space":
        return _Space(self.centre.to(dtype), self.axes.to(dtype))

    def _open(self, data: Data, comm: Comm, refresh: bool) -> Shard:
        comm.agree(num_landmarks=self.num_landmarks)
        return open_shard(
            data.rows,
            comm,
            names=self._column_names if refresh else None,
            width=self.in_features,
            dtype=self.landmarks.dtype,
            device=self._device,
        )

    def _compute(self, shard: Shard, refresh: bool) -> Fit:
        """Every rank works on the same sample. Nothing of the old state is kept."""
        random = np.random.default_rng(0)
        sample = shard.sample(_MOST_ROWS_PER_LANDMARK * self.num_landmarks, random)
        rows = _distinct(sample.to_dense(), random)
        placing = rows[: max(int((1 - _HELD_OUT) * len(rows)), 1)]
        held_out = rows[len(placing) :] if len(rows) > 1 else rows
        count = max(min(self.num_landmarks, len(placing) // _FEWEST_ROWS_PER_LANDMARK), 1)

        space, landmarks = _cluster(placing, count, self.axes.shape[1], random)
        points = space.place(held_out)
        distances = _distances_to_nearest(points, landmarks)

        unused = landmarks[:1].expand(self.num_landmarks - count, -1)
        own = space._asdict()
        own["landmarks"] = torch.cat([landmarks, unused])
        own["threshold"] = _threshold(distances)
        state = {name: move(each, self._device, self.landmarks.dtype) for name, each in own.items()}
        others = {"used": counter(count, self._device), "_column_names": shard.column_names}
        unexplained, total = _traces(distances, points).tolist()
        return Fit(state | others, Report(count, unexplained / (total or 1)))

    @property
    def _wants_targets(self) -> bool:
        return False

    def _drift(self, x: Tensor) -> Tensor:
        x = move(x, self._device, self.landmarks.dtype)
        return _traces(self._distances(x), self._space(x.dtype).place(x))

    def _reset(self) -> None:
        super()._reset()
        for each in (self.centre, self.axes, self.landmarks, self.threshold):
            each.zero_()
        self.used.fill_(-1)
        self._column_names = None

    def _unfitted_message(self) -> str:
        return (
            "This NoveltyScore is not fitted; call fit(rows) or load a fitted state first. If it "
            "is part of a model, call refresh_landmarks(model, loader), or add LandmarkRefresh() "
            "or LandmarkRefreshCallback() to the Trainer's callbacks."
        )

    def _arguments(self) -> dict[str, Any]:
        return {"in_features": self.in_features, "num_landmarks": self.num_landmarks}


class _Space(NamedTuple):
    """The coordinates in which distances are taken: S (z − centre), with S = I − axes axesᵀ."""

    centre: Tensor
    axes: Tensor

    def place(self, rows: Tensor) -> Tensor:
        return self.shrink(_polar(rows) - self.centre)

    def shrink(self, points: Tensor) -> Tensor:
        return points - (points @ self.axes) @ self.axes.T


def _polar(rows: Tensor) -> Tensor:
    """Each row's direction, and half the log of its length. A row of zeros is very short."""
    # Dividing by the largest entry first keeps the squares from overflowing or vanishing.
    largest = rows.abs().amax(1, keepdim=True).clamp(min=torch.finfo(torch.float32).tiny)
    rows = rows / largest
    length = rows.square().sum(1, keepdim=True).sqrt().clamp(min=1)
    return torch.cat([rows / length, (largest.log() + length.log()) / 2], 1)


def _distances_to_nearest(points: Tensor, landmarks: Tensor) -> Tensor:
    """A product finds the nearest landmark, and a difference then gives the distance exactly."""
    halves = landmarks.square().sum(1) / 2
    nearest = torch.addmm(halves, points, landmarks.T, alpha=-1).min(1).indices
    return (points - landmarks.index_select(0, nearest)).square().sum(1).sqrt()


def _distinct(rows: Tensor, random: np.random.Generator) -> Tensor:
    """Each distinct row once, so that no copy of a held-out row can place a landmark.

    The order is that of drawing rows without replacement, so those with many copies come early.
    """
    array = np.ascontiguousarray(rows.cpu().numpy())
    as_bytes = array.view(f"V{array.itemsize * array.shape[1]}")[:, 0]
    _, first, copies = np.unique(as_bytes, return_index=True, return_counts=True)
    by_position = first.argsort()  # unlike the order of the bytes, round-off cannot change it
    order = (random.exponential(size=len(first)) / copies[by_position]).argsort()
    return rows[torch.from_numpy(first[by_position][order]).to(rows.device)]


def _cluster(
    rows: Tensor, count: int, axes: int, random: np.random.Generator
) -> tuple[_Space, Tensor]:
    """The space for these rows, and `count` centroids in it, which start at the first rows."""
    points = _polar(rows)
    centre = points.mean(0)
    points = points - centre
    centroids = _refined(points[:count], points)
    tiles = in_memory(points).tiles(tile_height(count, points.device))
    nearest = torch.cat(list(map(Assignment(centroids), (x for _, x in tiles))))
    offsets = points - centroids[nearest]
    offsets[:, -1] = 0  # an unusual length always counts in full
    space = _Space(centre, _shrinking_axes(offsets, axes, random))
    return space, _refined(space.shrink(centroids), space.shrink(points))


def _refined(centroids: Tensor, points: Tensor) -> Tensor:
    return lloyd(open_shard(points, Comm()), centroids, _ITERATIONS)[0]


def _shrinking_axes(offsets: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """The offsets' leading principal axes, each as long as `_Space` needs to shrink it.

    Subspace iteration (Halko, Martinsson and Tropp, 2011) finds them without a d × d matrix.
    """
    basis = offsets.new_tensor(random.standard_normal((offsets.shape[1], count)))
    offsets = offsets / (float(offsets.norm()) or 1)  # the variances now add up to 1
    for _ in range(_ITERATIONS):
        basis = factorise(torch.linalg.qr, offsets.T @ (offsets @ basis))[0]
    projected = offsets @ basis
    variances, rotation = factorise(torch.linalg.eigh, projected.T @ projected)
    scales = (1 + variances * offsets.shape[1] / _SOFTENING).rsqrt()
    # The weakest axis keeps its length, as all the other directions do.
    return basis @ rotation * (1 - scales / scales.max()).sqrt()


def _threshold(distances: Tensor) -> Tensor:
    """The distance that a further familiar row exceeds with the chance of a false alarm."""
    place = math.ceil((1 - _FALSE_ALARMS) * (len(distances) + 1))
    quantile = distances.sort().values[min(place, len(distances)) - 1]
    return quantile.clamp(min=16 * torch.finfo(torch.float32).eps)  # less is round-off


def _traces(distances: Tensor, points: Tensor) -> Tensor:
    """The summed squares of the points' distances to their landmarks, and to the centre."""
    return torch.stack([distances.square().sum(), points.square().sum()])
