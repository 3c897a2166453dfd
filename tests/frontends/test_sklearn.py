import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import close, gram, normal
from sklearn import kernel_approximation
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from torch_oasis import KernelRidge
from torch_oasis.sklearn import KernelRidgeCV, Nystroem

X = normal(40, 5).abs().numpy()


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    results = check_estimator(Nystroem())
    assert sum(each["status"] == "passed" for each in results) > 40


def test_arguments_and_defaults_are_scikit_learns():
    ours = dict(inspect.signature(Nystroem).parameters)
    assert ours.pop("method").default == "trace"
    theirs = inspect.signature(kernel_approximation.Nystroem).parameters
    assert [(p.name, p.default, p.kind) for p in ours.values()] == [
        (p.name, p.default, p.kind) for p in theirs.values()
    ]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"gamma": 0.7},
        {"kernel_params": {"gamma": 0.7}},
        {"kernel": "laplacian"},
        {"kernel": "poly", "degree": 2, "coef0": 0.5},
        {"kernel": "polynomial"},
        {"kernel": "linear"},
        {"kernel": "cosine"},
        {"kernel": "chi2", "gamma": 0.3},
        {"kernel": lambda a, b, c: np.minimum(a, b).sum() + c, "kernel_params": {"c": 1}},
    ],
)
def test_with_every_row_both_give_the_same_kernel(settings):
    ours, theirs = (
        cls(n_components=40, **settings) for cls in (Nystroem, kernel_approximation.Nystroem)
    )
    features = ours.fit_transform(X)
    close(gram(features), gram(theirs.fit_transform(X)), 1e-5)
    close(ours.transform(X), features, 1e-7)
    assert sorted(ours.component_indices_) == [*range(40)]
    close(ours.components_, X[ours.component_indices_], 0)
    columns = pairwise_kernels(
        X, ours.components_, ours.kernel, filter_params=True, **theirs._get_kernel_params()
    )
    close(columns @ ours.normalization_.T, features, 1e-7)


@pytest.mark.parametrize(
    "settings",
    [{"kernel": "sigmoid"}, {"kernel": "additive_chi2"}, {"kernel": "poly", "coef0": -3}],
)
def test_indefinite_kernels_work_with_a_warning(settings):
    with pytest.warns(UserWarning, match="not positive semidefinite"):
        ours = Nystroem(n_components=10, random_state=0, **settings).fit_transform(X)
    close(
        ours,
        kernel_approximation.Nystroem(n_components=10, random_state=0, **settings).fit_transform(X),
    )


def test_sparse_precomputed_and_frames():
    expected = Nystroem(n_components=10).fit_transform(X)
    for data, kernel in ((scipy.sparse.csr_matrix(X), "rbf"), (rbf_kernel(X), "precomputed")):
        close(Nystroem(kernel, n_components=10).fit(data).transform(data), expected)
    frame = pd.DataFrame(X, columns=list("abcde"), index=range(100, 140))
    model = Nystroem(n_components=10).set_output(transform="pandas")
    for result in (model.fit_transform(frame), model.transform(frame)):
        assert (result.index[0], result.columns[3]) == (100, "nystroem3")
        close(result, expected)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(np.full((3, 2), np.nan))
    close(model.transform(frame), expected)


def test_changing_the_import_improves_the_approximation():
    x = load_digits().data / 16
    errors = [
        np.linalg.norm(rbf_kernel(x) - gram(cls(random_state=0).fit_transform(x)))
        for cls in (Nystroem, kernel_approximation.Nystroem)
    ]
    assert errors[0] < errors[1]


def test_grid_search_and_pickle():
    x, y = load_digits(return_X_y=True)
    x, y = x[:600] / 16, y[:600].astype(str)
    pipeline = make_pipeline(Nystroem(n_components=60, random_state=0), RidgeClassifier(1e-3))
    grid = {"nystroem__method": ["oasis", "supervised", "kmeans"]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(x, y)
    assert search.cv_results_["mean_test_score"].min() > 0.75
    assert (pickle.loads(pickle.dumps(search)).predict(x) == search.predict(x)).all()


def test_an_indefinite_precomputed_matrix_is_still_fitted():
    matrix = rbf_kernel(X).round(2)
    with pytest.warns(UserWarning, match="not positive semidefinite"):
        features = Nystroem("precomputed", n_components=39, method="oasis").fit_transform(matrix)
    close(gram(features), matrix, 0.2)


@pytest.mark.filterwarnings("ignore:.*positive semidefinite")
def test_a_failed_uniform_fallback_keeps_the_earlier_fit():
    model = Nystroem("additive_chi2", n_components=5).fit(X)
    before = model.transform(X)
    with pytest.raises(ValueError, match="[Nn]egative"):
        model.fit(-X[:, :3])
    close(model.transform(X), before, 0)


def test_inputs_that_scikit_learn_takes():
    assert Nystroem(n_components=5).fit(X, [[1], [1, 2]] * 20).components_.shape == (5, 5)
    for product in (lambda a, b: a.multiply(b).sum(), lambda a, b: a @ b):
        features = Nystroem(product, n_components=5).fit_transform(scipy.sparse.csr_matrix(X[:8]))
        close(gram(features), gram(X[:8]))
    with pytest.warns(UserWarning, match="Every diagonal entry"):
        assert not Nystroem("linear", n_components=3, method="kmeans").fit_transform(0 * X).any()


def test_the_model_of_a_search_knows_the_names_of_its_columns():
    frame = pd.DataFrame(X, columns=list("abcde"))
    search = KernelRidgeCV().fit(frame, X[:, 0])
    search.model_.save("ridge.pt")
    close(KernelRidge.load("ridge.pt").predict(frame[list("edcba")]), search.predict(frame), 1e-9)
