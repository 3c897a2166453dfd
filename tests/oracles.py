"""Dense float64 references that share no code with the package, and small data sets."""

import numpy as np
import torch
from scipy.linalg.lapack import dpstrf
from scipy.spatial.distance import cdist


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape)).to(dtype)


def array(x):
    return (
        x.detach().cpu().double().numpy() if isinstance(x, torch.Tensor) else np.asarray(x, float)
    )


def close(a, b, atol=1e-9):
    np.testing.assert_allclose(array(a), array(b), rtol=0, atol=atol)


def gaussian(x, y=None, bandwidth=None):
    x = array(x)
    width = x.var(0).sum() if bandwidth is None else 2 * float(bandwidth) ** 2
    return np.exp(-cdist(x, x if y is None else array(y), "sqeuclidean") / width)


def nystrom(matrix, indices):
    indices = np.asarray(indices)
    columns = matrix[:, indices]
    return columns @ np.linalg.solve(columns[indices], columns.T)


def gram(features):
    return array(features) @ array(features).T


def algorithm_1(G, ell, start):
    """oASIS as the paper prints it, in its notation."""
    chosen, d = list(start), np.diag(G)
    C = G[:, chosen]
    W_inv = np.linalg.inv(G[np.ix_(chosen, chosen)])
    R = W_inv @ C.T
    while len(chosen) < ell:
        delta = d - (C.T * R).sum(0)
        delta[chosen] = 0
        i = int(np.abs(delta).argmax())
        s, q, c = 1 / delta[i], R[:, i], G[:, i]
        W_inv = np.block([[W_inv + s * np.outer(q, q), -s * q[:, None]], [-s * q[None], s]])
        R = np.vstack([R + s * np.outer(q, q @ C.T - c), s * (c - q @ C.T)])
        C = np.column_stack([C, c])
        chosen.append(i)
    return chosen, C, W_inv


def lapack_pivots(matrix, count):
    return (dpstrf(matrix, lower=1)[1][:count] - 1).tolist()


def replay(matrix, indices):
    """The residual diagonal before the first pivot and after each."""
    residual, diagonals = matrix.copy(), [np.diag(matrix).copy()]
    for i in np.asarray(indices):
        residual -= np.outer(residual[i], residual[i]) / residual[i, i]
        diagonals.append(np.diag(residual).copy())
    return np.array(diagonals)


def farahat(matrix, count):
    residual, chosen = matrix.copy(), []
    for _ in range(count):
        scores = (residual**2).sum(0) / np.maximum(np.diag(residual), 1e-12)
        scores[chosen] = 0
        chosen.append(i := int(scores.argmax()))
        residual -= np.outer(residual[i], residual[i]) / residual[i, i]
    return chosen


def greedy_pivots(matrix, count, weights=None):
    """The largest weight × residual each time, the first of near ties, and then -1."""
    residual, chosen = matrix.copy(), []
    weights = np.ones(len(matrix)) if weights is None else array(weights)
    floor = 1e-11 * np.diag(matrix).max(initial=0)
    while len(chosen) < count:
        scores = weights * np.diag(residual) * (np.diag(residual) > floor)
        if not scores.any():
            break
        chosen.append(i := int((scores >= scores.max() * (1 - 1e-12)).argmax()))
        residual -= np.outer(residual[i], residual[i]) / residual[i, i]
    return chosen + [-1] * (count - len(chosen))


def farthest_first(x, count, start=0):
    """Greedy k-centre with one pass for each pick."""
    x, chosen = array(x), [start]
    squares = np.full(len(x), np.inf)
    while len(chosen) < count:
        squares = np.minimum(squares, ((x - x[chosen[-1]]) ** 2).sum(1))
        squares[chosen[-1]] = -1
        chosen.append(int(squares.argmax()))
    return chosen


def lattice(side):
    return torch.from_numpy(np.indices((side, side)).reshape(2, -1).T.astype(float))


def tie_heavy():
    """Data and a bandwidth for which many residuals are equal, give or take round-off."""
    return {
        "narrow": (normal(1500, 3), 0.05),
        "lattice": (lattice(30), 1.3),
        "duplicates": (normal(300, 4).repeat(4, 1), 1.0),
    }


def blobs(n, classes=3, d=4, spread=0.5, seed=0):
    labels = torch.from_numpy(np.arange(n) % classes)
    return 3 * normal(classes, d, seed=99)[labels] + spread * normal(n, d, seed=seed), labels
