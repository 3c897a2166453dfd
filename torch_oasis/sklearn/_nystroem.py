"""A replacement for scikit-learn's `Nystroem` that chooses its landmarks adaptively."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import csr_matrix, issparse
from sklearn import kernel_approximation
from sklearn.base import _fit_context
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import kernels
from .._data import as_rows, as_tensor
from .._runtime import checks
from .._runtime.collective import collective
from .._selection.diagnosis import IndefiniteKernelWarning, RoundOffWarning
from .._selection.landmarks import choose_landmarks, open_for_selection
from .._selection.options import Options
from .._selection.rules import RULES
from ..kernels._feature_map import FeatureMap
from ..kernels._names import named_kernel
from ..kernels._precomputed import Precomputed
from ._shared import FORM, all_or_nothing

_INDEFINITE = ("sigmoid", "additive_chi2")


class Nystroem(kernel_approximation.Nystroem):
    """scikit-learn's `Nystroem`, with the same arguments and fitted attributes, plus `method`.

    A kernel that is not positive semidefinite has no residuals to adapt to. It gets a warning,
    and scikit-learn's own uniform fit.

    Args:
        method: The rule that chooses landmarks; see `select_landmarks`. `"supervised"` uses `y`.

    Example:
        >>> from torch_oasis.sklearn import Nystroem
        >>> Nystroem(n_components=20, random_state=0).fit_transform(torch.rand(99, 4).numpy()).shape
        (99, 20)
    """

    _parameter_constraints = kernel_approximation.Nystroem._parameter_constraints | {
        "method": [StrOptions(set(RULES))]
    }

    def __init__(
        self,
        kernel: Any = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
        method: str = "trace",
    ) -> None:
        super().__init__(
            kernel,
            gamma=gamma,
            coef0=coef0,
            degree=degree,
            kernel_params=kernel_params,
            n_components=n_components,
            random_state=random_state,
            n_jobs=n_jobs,
        )
        self.method = method

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the landmarks among the rows of `X`."""
        self._fit(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit`, and return the features that selection has already computed."""
        features = self._fit(X, y)
        return self._transform(X) if features is None else features.numpy()

    def transform(self, X: Any) -> Any:
        """The `(n, n_components)` features, `kernel(X, components_) @ normalization_.T`."""
        return self._transform(X)

    def _transform(self, X: Any) -> Any:
        check_is_fitted(self, "normalization_")
        X = validate_data(self, X, reset=False, **FORM)
        rows = as_rows(X)
        kernel = self._kernel(X)
        if isinstance(kernel, Precomputed):
            kernel._after_selection(torch.from_numpy(np.array(self.component_indices_)))
        landmarks = as_tensor(self.components_)
        projection = as_tensor(self.normalization_.T)
        features = FeatureMap(kernel, landmarks, projection, rows.dtype).of(rows).numpy()
        # A fit that needed float64 for float32 rows left only its normalisation that wide.
        return features.astype(np.result_type(X.dtype, self.components_.dtype), copy=False)

    @_fit_context(prefer_skip_nested_validation=True)
    def _fit(self, X: Any, y: Any) -> Tensor | None:
        with all_or_nothing(self):
            if self.kernel not in _INDEFINITE:
                with suppress(IndefiniteKernelWarning):
                    return self._select(validate_data(self, X, **FORM), y)
            checks.warn(
                f"The kernel {self.kernel!r} is not positive semidefinite, so landmarks are "
                "sampled uniformly, as in scikit-learn; use one such as 'rbf' for adaptive ones."
            )
            super().fit(X)
        return None

    def _select(self, X: Any, y: Any) -> Tensor | None:
        size = min(self.n_components, X.shape[0])
        if size < self.n_components:
            checks.warn(
                f"n_components > n_samples, so n_components was set to n_samples = {size}; "
                "ask for fewer to avoid evaluating the full kernel."
            )
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        y = y if RULES[self.method].needs_targets else None
        if y is not None and np.asarray(y).dtype.kind not in "biuf":
            y = np.unique(y, return_inverse=True)[1]
        # scikit-learn's own fit takes no precomputed matrix, so that has no fallback.
        strict = self.kernel != "precomputed"
        with collective(None) as comm:
            options = Options(size, self.method, seed=seed, progress=False, strict=strict)
            kernel = self._kernel(X)
            try:
                shard = open_for_selection(X, comm, kernel, options, targets=y)
                selection, features = choose_landmarks(shard, kernel, options)
            except RoundOffWarning:
                shard = open_for_selection(X, comm, kernel, options, targets=y, dtype=torch.float64)
                selection = choose_landmarks(shard, kernel, options).selection
                features = None
        # The width is always n_components. Rows that would add nothing get columns of zeros.
        spare = size - selection.rank
        self.normalization_ = np.pad(
            selection._feature_map(selection.cholesky.dtype).projection.numpy().T, (0, spare)
        )
        if selection.indices is None:
            self.component_indices_ = None
            self.components_ = np.pad(
                selection.landmarks.numpy().astype(X.dtype),
                ((0, spare), (0, 0)),
                "edge" if selection.rank else "constant",
            )
        else:
            chosen = selection.indices.numpy()
            self.component_indices_ = np.append(
                chosen, np.setdiff1d(np.arange(size), chosen)[:spare]
            )
            self.components_ = X[self.component_indices_]
        self._n_features_out = size
        return features

    def _get_kernel_params(self) -> dict[str, Any]:
        # scikit-learn's version writes gamma into the user's dict, so it is given a copy.
        settings = {name: getattr(self, name) for name in ("kernel", "gamma", "coef0", "degree")}
        twin = kernel_approximation.Nystroem(
            **settings, kernel_params=dict(self.kernel_params or {})
        )
        return twin._get_kernel_params()

    def _kernel(self, X: Any) -> kernels.Kernel:
        """Our own kernel where one has the same values, since it is faster."""
        settings = self._get_kernel_params()
        gamma = 1 / X.shape[1] if settings.get("gamma") is None else settings["gamma"]
        degree = settings.get("degree", 3)
        coef0 = settings.get("coef0", 1)
        if self.kernel in ("linear", "cosine", "precomputed"):
            return named_kernel(self.kernel)
        if self.kernel in ("rbf", "laplacian") and gamma > 0:
            return named_kernel(self.kernel, gamma=gamma)
        if self.kernel in ("poly", "polynomial") and gamma > 0 and coef0 >= 0 and degree % 1 == 0:
            return kernels.Polynomial(int(degree), gamma=gamma, coef0=coef0)
        return _Pairwise(self.kernel, self.n_jobs, settings, X[:1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


class _Pairwise(kernels.Kernel):
    """Any metric of `pairwise_kernels`, including a function of two rows."""

    def __init__(self, metric: Any, n_jobs: int | None, settings: dict[str, Any], row: Any) -> None:
        super().__init__()
        self._metric = {"metric": metric, "filter_params": True, "n_jobs": n_jobs, **settings}
        self._layout: Any = np.asarray
        if callable(metric) and issparse(row):
            # Dense rows are faster, but a function may expect the sparse ones of scikit-learn.
            try:
                pairwise_kernels(row.toarray(), **self._metric)
            except (AttributeError, TypeError, ValueError, IndexError):
                self._layout = csr_matrix

    def _arguments(self) -> dict[str, Any]:
        return {}  # it is built anew for each call, and never stored

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        left = self._layout(x.numpy())
        right = self._layout(y.numpy())
        return x.new_tensor(pairwise_kernels(left, right, **self._metric))

    def diag(self, x: Tensor) -> Tensor:
        if not callable(self._metric["metric"]):
            return super().diag(x)
        # A function is called for each pair, so blocks would waste nearly all the calls.
        return torch.cat([self(row, row)[0] for row in x.to_dense().split(1)])
