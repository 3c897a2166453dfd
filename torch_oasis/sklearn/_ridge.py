"""Kernel ridge estimators that choose their own settings."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from .._models.ridge.problem import check_labels
from .._models.ridge.search import search
from ._shared import FORM, all_or_nothing


class _Searching(BaseEstimator):
    model_: Any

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

    def _search(self, X: Any, y: Any, sample_weight: Any, **task: Any) -> None:
        found = search(
            X,
            y,
            sample_weight=sample_weight,
            time_budget=self.time_budget,
            memory_limit=self.memory_limit,
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            **task,
        )
        if hasattr(self, "feature_names_in_"):  # the model may be used, or saved, on its own
            names = tuple(map(str, self.feature_names_in_))
            found.model._column_names = names
            found.model.layer._column_names = names
        self.model_, self.kernel_, self.alpha_ = found.model, found.kernel, found.alpha
        self.bandwidth_ = np.asarray(found.bandwidth)[()]
        self.exact_, self.best_score_ = found.model.exact, found.score
        self.cv_results_ = {
            key: np.array([trial[key] for trial in found.trials]) for key in found.trials[0]
        }

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self, "model_")
        return validate_data(self, X, reset=False, **FORM)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.non_deterministic = self.time_budget is not None
        return tags


class KernelRidgeCV(MultiOutputMixin, RegressorMixin, _Searching):
    """Kernel ridge regression that chooses its kernel, bandwidth and penalty by validation.

    The columns need no scaling. Up to 100,000 rows it solves with the whole kernel matrix, and
    beyond that on 2,000 landmarks.

    Args:
        time_budget: Seconds to aim for. The solver is then the best that is expected to fit.
        memory_limit: Bytes of working memory. By default, a safe share of what is free.
        random_state: Fixes the samples of rows.

    Attributes:
        kernel_: `"gaussian"`, `"matern12"` or `"laplacian"`.
        bandwidth_: A number, or one for each column.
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Search, and fit to `(n,)` or `(n, t)` targets."""
        with all_or_nothing(self):
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **FORM)
            self._search(X, y, sample_weight, classify=False)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions, and with `return_std` the deviations of new observations."""
        X = self._checked(X)
        result = self.model_.predict(X, return_std=return_std)
        return tuple(each.numpy() for each in result) if return_std else result.numpy()


class KernelRidgeClassifierCV(ClassifierMixin, _Searching):
    """Kernel ridge classification that chooses its kernel, bandwidth and penalty by validation.

    The other arguments and attributes are those of `KernelRidgeCV`, with accuracy as the score.

    Args:
        class_weight: A dict from labels to weights, or `"balanced"`.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Search, and fit to labels of any type or to a multi-label matrix of 0 and 1."""
        with all_or_nothing(self):
            X, y = validate_data(self, X, y, multi_output=True, **FORM)
            check_classification_targets(y)
            self._multilabel = type_of_target(y) == "multilabel-indicator"
            if self._multilabel:
                codes = y.toarray() if issparse(y) else y
                labels, self._label_dtype = np.arange(y.shape[1]), y.dtype
            else:
                labels, codes = np.unique(column_or_1d(y, warn=True), return_inverse=True)
            weights = _by_code(self.class_weight, labels.tolist())
            self._search(X, codes, sample_weight, classify=True, class_weight=weights)
            self.classes_ = labels[self.model_.classes.numpy()]
            self._labels = labels
        return self

    def predict(self, X: Any) -> Any:
        """The labels."""
        X = self._checked(X)
        codes = self.model_.predict(X).numpy()
        return codes.astype(self._label_dtype) if self._multilabel else self._labels[codes]

    def predict_proba(self, X: Any) -> Any:
        """The `(n, classes)` probabilities, calibrated on rows that the fit left out."""
        X = self._checked(X)
        return self.model_.predict_proba(X).numpy()

    def decision_function(self, X: Any) -> Any:
        """The `(n, classes)` scores, or for two classes the `(n,)` scores of the second."""
        X = self._checked(X)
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
