"""A kernel bound to points, whose values the core uses while they are still in cache."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .core import Core, Panels, view
from .formula import CANCELLATION, Formula

# The numbers of src/jobs.h.
_DOT, _COSINE, _EXPANSION, SQUARES, ABSOLUTE, _MAXIMA = range(6)
_DECAY, _MATERN12, _MATERN32, _MATERN52, _POWER = range(5)

# For each kernel of a distance: its profile, and the gain on the measure.
DISTANCES = {
    "gaussian": (_DECAY, math.log2(math.e) / 2),
    "laplacian": (_DECAY, math.log2(math.e)),
    "matern12": (_MATERN12, 1.0),
    "matern32": (_MATERN32, 1.0),
    "matern52": (_MATERN52, 1.0),
}
_FEW_FEATURES = 16  # up to here, direct differences cost little beside the exponential
_WORTHWHILE = 0.1  # the share of constant features that repays closing the gaps in each row
_FIRST_LOOK = 8  # points, which settle that for most data


def pair_terms(formula: Formula) -> tuple[int, int, float]:
    """The measure, profile and gain of a formula, where rows are compared by direct sums."""
    if formula.profile not in DISTANCES:
        return _COSINE if formula.profile == "cosine" else _DOT, _POWER, float(formula.scale)
    profile, gain = DISTANCES[formula.profile]
    return ABSOLUTE if formula.profile == "laplacian" else SQUARES, profile, gain


class ColumnStats(NamedTuple):
    """What some columns of a factor do to the residuals. All are float64 on a CPU."""

    first: int  # the first of those columns
    explained: Tensor  # for each, the sum of its squares is added
    peaks: Tensor | None  # for each, raised to the largest residual that it leaves


class Terms(NamedTuple):
    """One way to compute a formula. The fields are those of `Kernel` in src/jobs.h."""

    measure: int
    profile: int
    centre: NDArray[Any]
    scale: NDArray[Any]
    gain: float
    offset: float = 0.0
    degree: int = 1

    @property
    def tolerable(self) -> float:
        """The largest size that a point's terms may have, where they cancel in the measure."""
        dtype = self.centre.dtype
        return CANCELLATION[dtype.itemsize] / (self.gain * float(np.finfo(dtype).eps))


class Fused:
    """K(x, points) for plain tiles `x`, and what is computed from it.

    It takes the quickest measure whose cancellation is tolerable. That rests on the points alone,
    so a row's result never depends on its batch.
    """

    def __init__(self, core: Core, formula: Formula, points: Tensor, origin: Tensor | None) -> None:
        self.core = core
        array = view(points)
        count, width = array.shape
        for terms in terms_to_try(formula, array, origin):
            varying = None
            if terms.measure == _EXPANSION and (constant := _constant_features(array)) is not None:
                terms.centre[constant] = array[0, constant]
                varying = (~constant).nonzero()[0]
            self.kernel = bound(core, terms, width, count, varying)
            if core.call("pack_points", self.kernel, array) <= terms.tolerable:
                return

    @classmethod
    def of(cls, formula: Formula | None, points: Tensor, origin: Tensor | None) -> "Fused | None":
        """The fused form, if the core serves these points."""
        if formula is None or not points.numel() or (core := Core.serving(points)) is None:
            return None
        if needs_widening(formula, points, origin):
            return None
        return cls(core, formula, points, origin)

    def values(self, x: Tensor, out: Tensor) -> None:
        """out = K(x, points)."""
        self.core.call("values", self.kernel, view(x), view(out))

    def expand(self, x: Tensor, weights: Panels, upper: bool, out: Tensor) -> None:
        """out = K(x, points) · weights. `upper` promises zeros below their diagonal."""
        self.core.call("expand", self.kernel, view(x), weights, upper, view(out))

    def extend(
        self,
        x: Tensor,
        cholesky: Panels,
        factor: Tensor | None,
        residuals: Tensor | None,
        stats: ColumnStats | None,
        places: Tensor | None,
    ) -> None:
        """Compute the points' columns of `factor`, in all its rows or those at `places`.

        Without a factor, they must be all its columns.
        """
        size = cholesky.array.shape[1]
        first, *sums = stats or (size, None, None)
        factor = None if factor is None else factor[:, :size]
        optional = (factor, residuals, *sums, places)
        target, *rest = (None if each is None else view(each) for each in optional)
        self.core.call("extend", self.kernel, view(x), cholesky, target, first, *rest)

    def sketch(
        self, x: Tensor, signs: Tensor, first: int, total: Tensor, weights: Tensor, sums: Tensor
    ) -> None:
        """total += signs ∘ K(x, points), cyclically from row `first`, and sums += weightsᵀ K."""
        rows = (view(x), view(signs), first, view(total))
        self.core.call("sketch", self.kernel, *rows, view(weights.T.contiguous()), view(sums))


def terms_to_try(formula: Formula, points: NDArray[Any], origin: Tensor | None) -> Iterator[Terms]:
    """The ways to compute a formula against such points: any quick one, then one that is safe."""

    def for_each_feature(values: Any) -> NDArray[Any]:
        return np.full(points.shape[1], values, points.dtype)

    if formula.profile not in DISTANCES:
        measure = _COSINE if formula.profile == "cosine" else _DOT
        ending = (float(formula.scale), formula.offset, formula.degree)
        yield Terms(measure, _POWER, for_each_feature(0), for_each_feature(1), *ending)
        return
    profile, gain = DISTANCES[formula.profile]
    scale = torch.as_tensor(formula.scale, dtype=torch.float64, device="cpu").detach().numpy()
    laplacian = formula.profile == "laplacian"
    # A square root that nothing smooths would halve the digits of an expansion.
    expandable = profile != _MATERN12 and points.shape[1] > _FEW_FEATURES
    centre: Any = 0.0
    if expandable or scale.ndim:
        centre = points.mean(0) if origin is None else view(origin)
    if expandable:
        measure = _MAXIMA if laplacian else _EXPANSION
        yield Terms(measure, profile, for_each_feature(centre), for_each_feature(scale), gain)
    if not scale.ndim:
        # Scaling rounds each coordinate, unless by a power of two. The rest can wait.
        rest, exponent = math.frexp(float(scale))
        centre = 0.0
        scale = np.ldexp(1.0, exponent)
        gain *= rest if laplacian else rest**2
    measure = ABSOLUTE if laplacian else SQUARES
    yield Terms(measure, profile, for_each_feature(centre), for_each_feature(scale), gain)


def bound(
    core: Core, terms: Terms, width: int, count: int, varying: NDArray[Any] | None = None
) -> tuple[Any, ...]:
    """A kernel as the core takes it, with room for `count` points that are yet to be packed."""
    measured = width if varying is None else len(varying)
    appended = 2 if terms.measure in (_EXPANSION, _MAXIMA) else 0
    return *terms, core.panels(measured + appended, count), varying


def _constant_features(points: NDArray[Any]) -> NDArray[np.bool_] | None:
    """Those in which all points agree, if they are enough to be worth leaving out of a product.

    Counts, categories and the backgrounds of images have many, above all among like points.
    """
    for rows in (points[:_FIRST_LOOK], points):
        constant: NDArray[np.bool_] = (rows == points[0]).all(0)
        if np.count_nonzero(constant) < _WORTHWHILE * len(constant):
            return None
    return constant


def needs_widening(formula: Formula, points: Tensor, origin: Tensor | None) -> bool:
    """Whether scaling each feature would round float32 rows too much. torch then uses float64."""
    scale = formula.scale
    if not isinstance(scale, Tensor) or scale.numel() == 1 or points.dtype != torch.float32:
        return False
    centre = points.mean(0) if origin is None else origin
    extremes = torch.stack([points.amin(0), points.amax(0)])
    error = ((extremes - centre) * scale).abs().max() * torch.finfo(points.dtype).eps
    return formula.profile != "laplacian" and bool(error > CANCELLATION[points.itemsize])
