"""Kernel ridge estimators that choose their own settings."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from .._models.ridge.search import search
from .._models.ridge.tasks import check_labels
from .._preparation import Preparation, is_frame, prepare, prepare_again
from ._shared import FORM


class _Searching(BaseEstimator):
    model_: Any
    _preparation: Preparation | None = None  # release 0.1 took only finite numbers

    def __init__(
        self,
        *,
        time_budget: float | None = None,
        memory_limit: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.time_budget = time_budget
        self.memory_limit = memory_limit
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the settings, and fit all rows. A fit that fails leaves the earlier one.

        Args:
            X: `(n, d)`: a pandas or polars frame, an array or a sparse matrix. Frames and arrays
                may hold text, categories, booleans, dates and gaps.
            y: `(n,)` or `(n, t)` values for the regressor. For the classifier, `(n,)` labels of
                any type, or an `(n, labels)` matrix of 0 and 1.
            sample_weight: `(n,)` factors on the rows' losses.
            groups: `(n,)` labels, such as each row's patient. Rows that share one are left out
                together, for the choice of settings, `best_score_` and the calibration.
        """
        fitted = copy.copy(self)
        X = _as_table(X)
        validate_data(fitted, X, y, skip_check_array=True)
        targets, task = fitted._open_targets(y)
        check_consistent_length(X, targets)
        fitted._search(X, targets, sample_weight, groups, task)
        self.__dict__ = dict(vars(fitted))
        return self

    def _open_targets(self, y: Any) -> tuple[Any, dict[str, Any]]:
        """The targets as `search` takes them, and its arguments that describe the task."""
        raise NotImplementedError

    def _search(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, task: dict[str, Any]
    ) -> None:
        self._preparation, features = prepare(X, _row_weights(sample_weight, X))
        found = search(
            features,
            y,
            sample_weight=sample_weight,
            groups=groups,
            preparation=self._preparation,
            time_budget=self.time_budget,
            memory_limit=self.memory_limit,
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            **task,
        )
        if hasattr(self, "feature_names_in_") and self._preparation.is_identity:
            names = tuple(map(str, self.feature_names_in_))  # the model may be used on its own
            found.model._column_names = names
            found.model.layer._column_names = names
        self.model_ = found.model
        self.kernel_ = found.kernel
        self.bandwidth_ = np.asarray(found.bandwidth)[()]
        self.alpha_ = found.alpha
        self.exact_ = found.model.exact
        self.best_score_ = found.score
        self.cv_results_ = {
            key: np.array([trial[key] for trial in found.trials]) for key in found.trials[0]
        }

    def _features(self, X: Any) -> Any:
        check_is_fitted(self, "model_")
        if self._preparation is None:
            return validate_data(self, X, reset=False, **FORM)
        X = _as_table(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return prepare_again(self._preparation, X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.non_deterministic = self.time_budget is not None
        return tags


class KernelRidgeCV(MultiOutputMixin, RegressorMixin, _Searching):
    """Kernel ridge regression that chooses its kernel, bandwidth and penalty by validation.

    It minimises Σ weight ‖f(x) + b − y‖² + alpha ‖f‖². The columns need no scaling, and may hold
    text, dates and gaps. Up to 100,000 distinct rows it solves with the whole kernel matrix, and
    beyond that on up to 2,000 landmarks.

    Args:
        time_budget: Seconds to aim for. The solver is then the best that is expected to fit.
        memory_limit: Bytes of working memory. By default, a safe share of what is free.
        random_state: Fixes the samples of rows.

    Attributes:
        kernel_: `"gaussian"`, `"matern12"` or `"laplacian"`. Of a sum, it names the largest term.
        bandwidth_: That term's: a number, or one for each feature.
        alpha_: The penalty.
        exact_: Whether the whole kernel matrix was used.
        best_score_: R² on rows that the final fit left out.
        cv_results_: Columns that describe every candidate tried, for `pandas.DataFrame`.
        model_: The fitted `torch_oasis.KernelRidge`.

    Example:
        >>> from torch_oasis.sklearn import KernelRidgeCV
        >>> x = torch.rand(200, 2).numpy()
        >>> KernelRidgeCV().fit(x, x[:, 0] * x[:, 1]).best_score_ > 0.99
        True
    """

    def _open_targets(self, y: Any) -> tuple[Any, dict[str, Any]]:
        return _as_targets(y, "numeric"), {"classify": False}

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions, and with `return_std` the deviations of new observations."""
        X = self._features(X)
        result = self.model_.predict(X, return_std=return_std)
        return tuple(each.numpy() for each in result) if return_std else result.numpy()


class KernelRidgeClassifierCV(ClassifierMixin, _Searching):
    """Kernel ridge classification that chooses its kernel, bandwidth and penalty by validation.

    The other arguments and attributes are those of `KernelRidgeCV`, with accuracy as the score.

    Args:
        class_weight: A dict from labels to weights, or `"balanced"`.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.

    Example:
        >>> from torch_oasis.sklearn import KernelRidgeClassifierCV
        >>> x = torch.rand(200, 2).numpy()
        >>> labels = ["high" if each > 0.5 else "low" for each in x[:, 0]]
        >>> KernelRidgeClassifierCV().fit(x, labels).predict([[0.9, 0.5], [0.1, 0.5]]).tolist()
        ['high', 'low']
    """

    def __init__(
        self,
        *,
        class_weight: Any = None,
        time_budget: float | None = None,
        memory_limit: int | None = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            time_budget=time_budget, memory_limit=memory_limit, random_state=random_state
        )
        self.class_weight = class_weight

    def _open_targets(self, y: Any) -> tuple[Any, dict[str, Any]]:
        y = _as_targets(y, None)
        check_classification_targets(y)
        self._multilabel = type_of_target(y) == "multilabel-indicator"
        if self._multilabel:
            codes = y
            self._labels = np.arange(y.shape[1])
            self._label_dtype = y.dtype
        else:
            self._labels, codes = np.unique(column_or_1d(y, warn=True), return_inverse=True)
        weights = _by_code(self.class_weight, self._labels.tolist())
        return codes, {"classify": True, "class_weight": weights}

    def _search(self, *arguments: Any) -> None:
        super()._search(*arguments)
        self.classes_ = self._labels[self.model_.classes.numpy()]

    def predict(self, X: Any) -> Any:
        """The labels."""
        X = self._features(X)
        codes = self.model_.predict(X).numpy()
        return codes.astype(self._label_dtype) if self._multilabel else self._labels[codes]

    def predict_proba(self, X: Any) -> Any:
        """The `(n, classes)` probabilities, calibrated on rows that the fit left out."""
        X = self._features(X)
        return self.model_.predict_proba(X).numpy()

    def decision_function(self, X: Any) -> Any:
        """The `(n, classes)` scores, or for two classes the `(n,)` scores of the second."""
        X = self._features(X)
        with torch.no_grad():
            scores = self.model_(X).numpy()
        return scores[:, 1] if len(self.classes_) == 2 and not self._multilabel else scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _by_code(class_weight: Any, labels: list[Any]) -> Any:
    """Weights by label as weights by each label's place."""
    if not isinstance(class_weight, Mapping):
        return class_weight
    check_labels(class_weight, labels)
    return {code: class_weight.get(label, 1.0) for code, label in enumerate(labels)}


def _as_table(X: Any) -> Any:
    """A frame as it is, or else a checked matrix, which is of floats if it holds only numbers."""
    if is_frame(X):
        return X
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, object)  # NumPy would turn the numbers and gaps beside text into text
    X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False, input_name="X")
    if X.dtype.kind in "biuf":
        return check_array(X, ensure_all_finite="allow-nan", input_name="X", **FORM)
    return X


def _as_targets(y: Any, dtype: str | None) -> Any:
    y = check_array(y, accept_sparse="csr", ensure_2d=False, dtype=dtype, input_name="y")
    return y.toarray() if issparse(y) else y


def _row_weights(sample_weight: Any, X: Any) -> Any:
    """The weights if there is one for each row. `search` refuses or spreads out any others."""
    if sample_weight is None:
        return None
    weights = np.ravel(np.asarray(sample_weight))
    return weights if len(weights) == X.shape[0] and (weights > 0).any() else None
