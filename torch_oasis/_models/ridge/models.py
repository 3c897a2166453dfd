"""Ridge regression and classification, on a layer's landmarks or on its whole kernel."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..._data import Input, decidable
from ..._layer import Data, NystromFeatures
from ..._runtime import checks, storage
from ..._runtime.comm import Group
from ..._runtime.integers import Integers, declared
from ..._runtime.linalg import product
from ..._runtime.module import read_model
from ..._runtime.precision import full_precision, working
from ...kernels._precomputed import Precomputed
from ..base import Features, OnFeatures
from . import calibration
from .calibration import Calibration
from .exact import Support, solve_exactly
from .on_landmarks import Posterior, solve_on_landmarks
from .problem import HeldOut, Problem
from .tasks import (
    Classification,
    ClassWeight,
    Regression,
    checked_class_weight,
    classification,
    regression,
    stray_targets,
    warn_of,
)

_FIGURES = ("validation_score", "iterations", "residual", "calibration")


class _Ridge(OnFeatures):
    weight: Tensor
    bias: Tensor
    chosen_alpha: Tensor
    validation_score: Tensor
    iterations: Tensor
    residual: Tensor
    calibration: Tensor
    pattern = Integers(4)
    anchors = Integers()
    # State that version 1 of the format may lack, and the settings that its pickles lack.
    _optional: tuple[str, ...] = (*_FIGURES, *Support._fields)
    exact = False
    tol: float | None = None
    _own_precision = ("weight", "bias")
    _default_tol: tuple[float, float]  # for float32 and for float64 rows

    def __init__(
        self,
        layer: NystromFeatures,
        alpha: float | Sequence[float] = 1e-3,
        *,
        exact: bool = False,
        tol: float | None = None,
    ) -> None:
        super().__init__(layer)
        alphas = np.atleast_1d(alpha).tolist()
        self._alphas = [checks.number("alpha", each, zero=True) for each in alphas]
        if not self._alphas:
            raise ValueError("alpha is empty; pass a number, or several to choose among.")
        self.exact = bool(exact)
        self.tol = None if tol is None else checks.number("tol", tol, below=1)
        self._register_missing()

    def forward(self, x: Any) -> Tensor:
        """The predicted values, or class scores. Differentiable in `x`."""
        given = self._open_input(x)
        return self._shaped(self._scores(given), given)

    def _scores(self, given: Input) -> Tensor:
        if self.exact:
            scores = self._support.expand(self.layer.kernel, self.weight, given)
            scores = scores.to(working(given.source.dtype, self.layer.landmarks.dtype))
        else:
            scores = self._linear(given, self.weight)
        return scores.to(working(scores.dtype, self.bias.dtype)) + self.bias

    def _shaped(self, values: Tensor, given: Input) -> Tensor:
        """`(n, t)` values in the input's form, or in the targets' precision if that is finer."""
        values = values if self.bias.ndim else values[:, 0]
        finer = self.bias.itemsize > self.layer.landmarks.itemsize
        return given.arrangement.shaped(values) if finer else given.arrangement.restore(values)

    @property
    def _support(self) -> Support:
        return Support(*(getattr(self, name) for name in Support._fields))

    def _solve_ridge(
        self, features: Features, problem: Problem
    ) -> tuple[dict[str, Tensor], HeldOut]:
        """The state that all ridge models have, and the predictions for rows left out."""
        shard = features.shard
        options = self.layer._options
        with_errors = "root" in self._resizable
        if self.exact:
            tol = self.tol or self._default_tol[shard.rows.dtype == torch.float64]
            kernel = features.map.kernel
            solution, support = solve_exactly(
                kernel, shard, problem, self._alphas, tol, options, variances=with_errors
            )
            state = support._asdict() | {"weight": solution.weight}
        else:
            solution, posterior = solve_on_landmarks(features, problem, self._alphas, options.seed)
            state = posterior._asdict() if with_errors else {}
            state["weight"] = solution.weight.to(shard.rows.dtype)
        figures = solution.bias.new_tensor([solution.alpha, solution.iterations, solution.residual])
        state |= zip(("chosen_alpha", "iterations", "residual"), figures, strict=True)
        state["bias"] = solution.bias
        return state, solution.held_out

    @property
    def _reads_features(self) -> bool:
        return not self.exact

    def _calibrated(self, what: str) -> Tensor:
        if not self.calibration.numel():
            raise RuntimeError(
                f"This model was fitted by a release without {what}; fit it again to get them."
            )
        return self.calibration

    def _register_missing(self) -> None:
        for name in self._resizable:
            if not hasattr(self, name):
                self.register_buffer(*self._as_stored(name, self._empty(name)))

    def _empty(self, name: str) -> Tensor:
        like = self.layer.indices if name in declared(self) else self.layer.landmarks
        return like.new_zeros(0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register_missing()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if len(weight := state_dict.get(prefix + "weight", ())):
            points = state_dict.get(prefix + "points", weight[:0, 0])
            anchors = [state_dict.get(prefix + key, ()) for key in ("anchors", "anchors_bytes")]
            exact = points.shape != (0,) or any(map(len, anchors))
            if exact != self.exact:
                raise RuntimeError(
                    f"This state is of a fit with exact={exact}; build the model with the same."
                )
        if prefix + "weight" in state_dict:
            for name in self._optional:
                if f"{prefix}{name}_bytes" not in state_dict:
                    state_dict.setdefault(prefix + name, self._empty(name))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _arguments(self) -> dict[str, Any]:
        own = {"alpha": self._alphas, "exact": self.exact, "tol": self.tol}
        return super()._arguments() | own


class KernelRidge(_Ridge):
    """Regression that minimises Σ weight ‖f(x) + b − y‖² + alpha ‖f‖².

    Args:
        layer: The features Φ, for which f = Φ w. An unfitted layer is fitted on the same data.
        alpha: The penalty, as in scikit-learn's `Ridge`. Given several, the one with the least
            squared error on rows left out is taken.
        exact: Solve with the whole matrix of the layer's kernel, not its approximation. The
            model then keeps all rows, and follows the layer's `memory_limit` and `progress`.
        tol: The relative residual at which a large exact solve stops. By default it is 1e-3 for
            float32 rows and 1e-6 for float64.

    Attributes:
        chosen_alpha: The penalty in use.
        validation_score: R² on rows that were left out.
        iterations: Those of conjugate gradients, or 0 for a direct solve.
        residual: The relative residual that they reached.

    Example:
        >>> x = torch.linspace(0, 3, 200)[:, None]
        >>> model = KernelRidge(NystromFeatures(1, 10)).fit(x, x[:, 0].sin())
        >>> bool((model.predict(x) - x[:, 0].sin()).abs().max() < 0.01)
        True
    """

    _optional = (*_Ridge._optional, *Posterior._fields)
    _resizable = ("weight", "bias", "chosen_alpha", *_optional)
    _needs = "values"
    _default_tol = (1e-3, 1e-6)

    def fit(
        self,
        x: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        group: Group = None,
    ) -> Self:
        """Fit the model, and an unfitted layer. A fit that fails leaves the earlier state.

        Args:
            x: `(n, d)` rows, in any form that `select_landmarks` takes.
            y: `(n,)` or `(n, t)` targets. A loader's `(x, y)` batches can supply them.
            sample_weight: `(n,)` factors on the rows' losses.
            groups: `(n,)` labels, such as each row's patient. Validation leaves out together the
                rows that share one. It does so with identical rows in any case.
            group: A `torch.distributed` group, whose ranks each pass their own rows.
        """
        self._fit(Data(x, y, sample_weight, groups), group)
        return self

    def _solve(self, features: Features) -> dict[str, Tensor]:
        shard = features.shard
        task = regression(shard)
        state, held = self._solve_task(features, task)
        stray = stray_targets(shard, task, held)
        warn_of(shard, stray, "It can spoil the whole fit.")
        return state

    def _solve_task(
        self, features: Features, task: Regression
    ) -> tuple[dict[str, Tensor], HeldOut]:
        shard = features.shard
        assert shard.targets is not None
        state, held = self._solve_ridge(features, task.problem)
        state["weight"] = (state["weight"] * task.scale).to(state["weight"].dtype)
        bias = (state["bias"] * task.scale + task.centre).reshape(shard.targets.shape[1:])
        state["bias"] = bias.to(working(shard.rows.dtype, shard.target_dtype))
        state["validation_score"] = calibration.r_squared(held)
        noise = float(state["chosen_alpha"]) / task.problem.unit(shard.comm)
        prior = math.nan if isinstance(features.map.kernel, Precomputed) else _prior(features)
        state["calibration"] = calibration.error_bars(held, noise, prior).sqrt() * task.scale
        return state, held

    @torch.no_grad()
    def predict(self, x: Any, *, return_std: bool = False) -> Any:
        """The `(n,)` or `(n, t)` predictions.

        With `return_std`, also the standard deviation of a new observation, noise included.
        """
        given = self._open_input(x, finite=True)
        predictions = self._shaped(scores := self._scores(given), given)
        if not return_std:
            return predictions
        noise, signal = self._calibrated("error bars")
        with full_precision(scores.device):
            deviations = self._variances(given).sqrt().to(scores.dtype)
        return predictions, self._shaped(torch.hypot(noise, signal * deviations[:, None]), given)

    def _variances(self, given: Input) -> Tensor:
        """Of f(x) + b, in the units of the kernel."""
        kernel = self.layer.kernel
        rows = given.rows
        if isinstance(kernel, Precomputed):
            raise ValueError(
                "return_std needs each new point's similarity with itself, which a precomputed "
                "kernel lacks; pass the kernel as a function of the points."
            )
        if self.exact:
            alpha = float(self.chosen_alpha)
            return self._support.variances(kernel, len(self.weight), alpha, rows)
        features = self.layer._map(rows.dtype)
        root, mean, floor = (getattr(self, name).to(features.dtype) for name in Posterior._fields)
        result = root.new_empty(rows.count)
        for span, x, tile in features.tiles(rows):
            unexplained = (kernel.diag(x) - tile.square().sum(1)).clamp(min=0)
            spread = product(tile - mean, root)
            result[span] = unexplained + floor + spread.square_().sum(1)
        return result


class KernelRidgeClassifier(_Ridge):
    """Classification by ridge regression on targets of ±1, one column for each class.

    Calling it maps `(*, d)` rows to `(*, classes)` scores, and `predict` to `(*,)` labels.

    Args:
        layer: The features. An unfitted layer is fitted on the same data.
        alpha: One penalty, or several to choose among; see `KernelRidge`, also for `exact`.
        class_weight: A factor on the rows of each label, as a dict, or `"balanced"` to give all
            classes the same total weight.
        tol: The relative residual at which a large exact solve stops. By default it is 0.03 for
            float32 rows and 1e-3 for float64.

    Attributes:
        classes: The labels, in the order of the scores that calling the model gives.
        validation_score: The accuracy on rows that were left out. `chosen_alpha`, `iterations`
            and `residual` are as in `KernelRidge`.

    Example:
        >>> x = torch.randn(500, 2)
        >>> model = KernelRidgeClassifier(NystromFeatures(2, 30)).fit(x, (x.norm(dim=1) > 1).long())
        >>> model.predict(torch.tensor([[0.0, 0.0], [2.0, 0.0]]))
        tensor([0, 1])
    """

    classes = Integers()
    slopes: Tensor  # see `Calibration`; version 1 has only their mean, which is `calibration`
    levels: Tensor
    class_weight: ClassWeight = None
    _optional = (*_Ridge._optional, *Calibration._fields)
    _resizable = ("weight", "bias", "chosen_alpha", "classes", *_optional)
    _needs = "multilabel"
    _default_tol = (3e-2, 1e-3)

    def __init__(
        self,
        layer: NystromFeatures,
        alpha: float | Sequence[float] = 1e-3,
        *,
        exact: bool = False,
        class_weight: ClassWeight = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(layer, alpha, exact=exact, tol=tol)
        self.class_weight = checked_class_weight(class_weight)

    def fit(
        self,
        x: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        group: Group = None,
    ) -> Self:
        """Fit to `(n,)` integer labels, or to an `(n, labels)` matrix of 0 and 1 (multi-label).

        The other arguments are those of `KernelRidge.fit`.
        """
        self._fit(Data(x, y, sample_weight, groups), group)
        return self

    def _solve(self, features: Features) -> dict[str, Tensor]:
        return self._solve_task(features, classification(features.shard, self.class_weight))

    def _solve_task(
        self, features: Features, task: Classification, *, as_logits: bool = False
    ) -> dict[str, Tensor]:
        """With `as_logits` the calibration is folded into the scores, and so decides the labels."""
        shard = features.shard
        assert shard.targets is not None
        multilabel = shard.targets.ndim == 2
        state, held = self._solve_ridge(features, task.problem)
        fitted = calibration.calibrate(held, multilabel)
        if as_logits:
            state["weight"] = (state["weight"] * fitted.slopes).to(state["weight"].dtype)
            state["bias"] = fitted.logits(state["bias"])
            held = held._replace(predictions=fitted.logits(held.predictions))
            fitted = Calibration(torch.ones_like(fitted.slopes), torch.zeros_like(fitted.levels))
        return state | {
            "bias": state["bias"].to(shard.rows.dtype),
            "classes": task.classes,
            "validation_score": calibration.accuracy(held, multilabel),
            "calibration": fitted.slopes if multilabel else fitted.slopes.mean(0, keepdim=True),
            **fitted._asdict(),
        }

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor:
        """The `(n,)` labels, or after a multi-label fit the `(n, labels)` matrix of 0 and 1."""
        given = self._open_input(x, finite=True)
        scores = decidable(self._scores(given))
        labels = (scores > 0).long() if self._multilabel else self.classes[scores.argmax(-1)]
        return given.arrangement.shaped(labels)

    @torch.no_grad()
    def predict_proba(self, x: Any) -> Tensor:
        """The `(n, classes)` probabilities, calibrated on rows that the fit left out."""
        given = self._open_input(x, finite=True)
        mean_slope = self._calibrated("probabilities")
        fitted = Calibration(self.slopes, self.levels)
        if not self.slopes.numel():
            fitted = Calibration(mean_slope, torch.zeros_like(mean_slope))
        scores = decidable(self._scores(given))
        return given.arrangement.restore(fitted.probabilities(scores, self._multilabel))

    @property
    def _multilabel(self) -> bool:
        """Each label is then a question of its own, with its own calibration."""
        return len(self.calibration) > 1

    def _arguments(self) -> dict[str, Any]:
        weights: Any = self.class_weight
        pairs = [list(pair) for pair in weights.items()] if isinstance(weights, dict) else weights
        return super()._arguments() | {"class_weight": pairs}


def read_ridge(
    path: storage.FilePath,
) -> tuple[KernelRidge | KernelRidgeClassifier, dict[str, Any]]:
    """A saved ridge model of either kind, and the file's whole content."""
    content = storage.read_tensors(path, "a saved ridge model")
    if isinstance(content, dict) and content.get("kind") == KernelRidgeClassifier.__name__:
        return read_model(KernelRidgeClassifier, path)
    return read_model(KernelRidge, path)


def _prior(features: Features) -> float:
    """A typical k(x, x)."""
    landmarks = features.map.landmarks[: max(features.rank, 1)]
    return float(features.map.kernel.diag(landmarks).mean())
