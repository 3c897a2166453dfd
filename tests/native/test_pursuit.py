"""Orthogonal matching pursuit, on every path, against a loop of least squares."""

import numpy as np
import pytest
import torch
from oracles import array, close, normal
from paths import path  # noqa: F401

from torch_oasis import SEED, omp
from torch_oasis._models.seed.pursuit import Pursuit

pytestmark = pytest.mark.usefixtures("path")


def plain_loop(atoms, signal, sparsity, tol, banned):
    code, support = np.zeros(len(atoms)), []
    while len(support) < sparsity:
        residual = signal - code @ atoms
        if np.linalg.norm(residual) <= tol * np.linalg.norm(signal):
            break
        sizes = abs(atoms @ residual) / np.linalg.norm(atoms, axis=1)
        support.append(np.where(banned, 0, sizes).argmax())
        code[support] = np.linalg.lstsq(atoms[support].T, signal, rcond=None)[0]
    return code


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-10)])
@pytest.mark.parametrize(
    ("count", "sparsity", "tol"), [(1, 1, 0), (7, 4, 0), (64, 9, 0), (157, 19, 0.4)]
)
def test_codes_and_errors(dtype, tolerance, count, sparsity, tol):
    atoms = normal(count, 24, dtype=dtype) * normal(count, 1, seed=1, dtype=dtype).exp()
    x = normal(13, 24, seed=2, dtype=dtype)
    banned = normal(13, count, seed=3) > 1
    banned[:, 0] = False
    codes = Pursuit(atoms @ atoms.T, sparsity, tol)(x @ atoms.T, x.square().sum(1), banned)

    atoms, x = array(atoms), array(x)
    rows = zip(x, banned.numpy(), strict=True)
    expected = np.stack([plain_loop(atoms, row, sparsity, tol, mask) for row, mask in rows])
    close(codes.dense(count), expected, tolerance)
    errors = np.linalg.norm(x - expected @ atoms, axis=1) / np.linalg.norm(x, axis=1)
    close(codes.errors, errors, tolerance)


def test_a_row_ends_when_no_atom_helps():
    atoms = normal(40, 2) @ normal(2, 8, seed=1)
    signals = torch.stack([0 * atoms[0], 3 * atoms[4], atoms[0] + atoms[1], normal(8, seed=2)])
    assert omp(atoms, signals, 5).count_nonzero(1).tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_row_is_not_hidden_and_spoils_no_other(bad):
    x = normal(50, 20)
    seed = SEED(20, 18, 3).fit(x)
    expected = seed(x)
    x[0, 3] = bad
    codes = seed(x)
    assert codes[0].isnan().any()
    close(codes[1:], expected[1:])
    with pytest.raises(ValueError, match="at row 0, column 3"):
        omp(seed.atoms, x, 3)
