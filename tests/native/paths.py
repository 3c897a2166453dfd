"""Every path that this machine has, and float64 kernels that share no code with them."""

import numpy as np
import pytest
from oracles import array
from scipy.spatial.distance import cdist

from torch_oasis import kernels
from torch_oasis._native.core import VARIABLE, WIDTHS


@pytest.fixture(params=[*WIDTHS, "off"])
def path(request, monkeypatch):
    monkeypatch.setenv(VARIABLE, request.param)
    return request.param


NAMES = ["gaussian", "matern0.5", "matern1.5", "matern2.5", "laplacian"]
NAMES += ["linear", "polynomial", "cosine"]


def make(name, bandwidth):
    if name.startswith("matern"):
        return kernels.Matern(bandwidth, nu=float(name[6:]))
    if name in ("gaussian", "laplacian"):
        return getattr(kernels, name.title())(bandwidth)
    return (
        kernels.Polynomial(5, coef0=0.5)
        if name == "polynomial"
        else getattr(kernels, name.title())()
    )


def exact(name, bandwidth, x, y):
    x, y = array(x), array(y)
    if name == "linear":
        return x @ y.T
    if name == "polynomial":
        return (x @ y.T / x.shape[1] + 0.5) ** 5
    if name == "cosine":
        lengths = np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(y, axis=1))
        return x @ y.T / np.where(lengths > 0, lengths, 1)
    weights = np.broadcast_to(1 / array(bandwidth), x.shape[1])
    if name == "laplacian":
        return np.exp(-cdist(x, y, "cityblock", w=weights))
    r = np.sqrt(cdist(x, y, "sqeuclidean", w=weights**2))
    if name == "gaussian":
        return np.exp(-(r**2) / 2)
    nu = float(name[6:])
    r = r * np.sqrt(2 * nu)
    return np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[nu]
