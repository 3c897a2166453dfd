"""Sparse coding and clustering, beside their peers."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import spams
import torch
from scipy.optimize import linear_sum_assignment
from sklearn import cluster
from sklearn.linear_model import orthogonal_mp
from sklearn.metrics import adjusted_rand_score, confusion_matrix
from torch import Tensor

from torch_oasis import SEED, NystromFeatures, SpectralClustering, kernels, omp

from . import datasets
from .common import race, report, run_parts, timed


def coding(options: argparse.Namespace) -> None:
    """20,000 MNIST rows against 500 atoms, at sparsity 10."""
    x = torch.nn.functional.normalize(datasets.labelled(options.data, "mnist_train", 20_500)[0])
    signals, atoms = x[500:], x[:500]
    columns, dictionary = signals.numpy().T, atoms.numpy().T
    coders = {
        "omp": lambda: omp(atoms, signals, 10, sparse=True),
        "SPAMS": lambda: spams.omp(columns, dictionary, L=10, numThreads=torch.get_num_threads()),
        "scikit-learn": lambda: orthogonal_mp(
            dictionary, columns, n_nonzero_coefs=10, precompute=True
        ),
    }
    times, rows = race(5, omp=coders["omp"], SPAMS=coders["SPAMS"]), []
    for name, coder in coders.items():
        seconds, codes = timed(coder)
        seconds = min(seconds, times.get(name, seconds))
        codes = codes.to_dense().numpy().T if isinstance(codes, Tensor) else codes
        residual = np.linalg.norm(columns - (codes.T @ dictionary.T).T, axis=0).mean()
        rows.append([name, seconds, seconds / times["omp"], f"{residual:.4f}"])
    report(options.out, "omp", ["coder", "seconds", "× our time", "mean residual"], rows)


def accuracy(truth: Tensor, labels: Any) -> float:
    """Accuracy under the best matching of clusters to classes."""
    table = confusion_matrix(truth, labels)
    return table[linear_sum_assignment(-table)].sum() / len(truth)


def subspaces(options: argparse.Namespace) -> None:
    """Clustering accuracy, as the mean of five k-means seeds."""
    warnings.filterwarnings("ignore", "Graph is not fully connected")

    def rows() -> Iterator[list[Any]]:
        for name, atoms, sparsity in (("yale10", 300, 5), ("salinas_a", 100, 10)):
            x, y = datasets.labelled(options.data, name)
            k, seed = len(y.unique()), SEED(x.shape[1], atoms, sparsity).fit(x)
            labellings = [
                [seed.cluster(x, k, seed=s) for s in range(5)],
                [cluster.KMeans(k, n_init=10, random_state=s).fit_predict(x) for s in range(5)],
                [
                    cluster.SpectralClustering(
                        k, affinity="nearest_neighbors", random_state=s
                    ).fit_predict(x)
                    for s in range(5)
                ],
            ]
            yield [
                name,
                atoms,
                sparsity,
                *(float(np.mean([accuracy(y, each) for each in runs])) for runs in labellings),
            ]

    report(
        options.out,
        "seed",
        ["data", "atoms", "sparsity", "SEED", "k-means", "nearest-neighbour spectral"],
        rows(),
    )


def spectral(options: argparse.Namespace) -> None:
    """Two moons with a Gaussian kernel of bandwidth 0.113, and 200 landmarks."""
    kernel = kernels.Gaussian(0.113)

    def ours(x: Tensor) -> Tensor:
        return SpectralClustering(NystromFeatures(2, 200, kernel), 2).fit(x).predict(x)

    def rows() -> Iterator[list[Any]]:
        x, y = datasets.moons(10_000)
        own = race(3, ours=partial(ours, x))["ours"]
        yield [len(x), "ours", own, 1.0, f"{adjusted_rand_score(y, ours(x)):.4f}"]
        for solver in ("arpack", "lobpcg"):
            peer = cluster.SpectralClustering(
                2, gamma=0.5 / 0.113**2, eigen_solver=solver, random_state=0
            )
            seconds, labels = timed(peer.fit_predict, x.numpy())
            yield [
                len(x),
                f"scikit-learn, {solver}",
                seconds,
                seconds / own,
                f"{adjusted_rand_score(y, labels):.4f}",
            ]
        x, y = datasets.moons(10**6)
        seconds, labels = timed(ours, x)
        yield [len(x), "ours", seconds, None, f"{adjusted_rand_score(y, labels):.4f}"]

    report(options.out, "spectral", ["n", "method", "seconds", "× our time", "ARI"], rows())


if __name__ == "__main__":
    run_parts(__doc__, coding, subspaces, spectral)
