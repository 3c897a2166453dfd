import numpy as np
import pytest
import torch
from oracles import array, close, gaussian, normal
from sklearn.linear_model import orthogonal_mp
from sklearn.metrics import adjusted_rand_score

from torch_oasis import SEED, NystromFeatures, kernels, omp

pytestmark = [pytest.mark.usefixtures("any_default_device"), pytest.mark.filterwarnings("error")]


def unit(x):
    return x / x.norm(dim=1, keepdim=True)


def subspaces(count=4, dimension=4, each=120, width=40):
    parts = [
        normal(each, dimension, seed=i) @ normal(dimension, width, seed=10 + i)
        for i in range(count)
    ]
    return torch.cat(parts), np.repeat(np.arange(count), each)


def test_omp_equals_scikit_learns():
    atoms, signals = unit(normal(80, 30)), normal(1500, 30, seed=1)
    expected = orthogonal_mp(array(atoms).T, array(signals).T, n_nonzero_coefs=7).T
    close(omp(atoms, signals, 7), expected)
    close(omp(atoms.numpy(), signals.to_sparse(), 7, sparse=True).to_dense(), expected)
    lengths = normal(80, seed=2).exp()
    close(omp(atoms * lengths[:, None], signals, 7) * lengths, expected)
    assert ((omp(atoms, signals) != 0).sum(1) == 3).all()
    assert omp(atoms, signals[:0], 7).shape == (0, 80)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_omp_degenerate_rows_and_atoms(dtype):
    atoms = normal(10, 8, dtype=dtype)
    atoms[7], atoms[9] = atoms[2], 0
    signals = torch.stack([0 * atoms[0], 3 * atoms[4], atoms[2]]).requires_grad_()
    codes = omp(atoms, signals, 5)
    assert (codes != 0).sum(1).tolist() == [0, 1, 1]
    close(codes @ atoms, signals, 1e-5)
    assert torch.autograd.grad(codes.sum(), signals)[0].isfinite().all()


@pytest.mark.parametrize("sparsity", [None, 26])
def test_omp_tolerance(sparsity):
    atoms, signals = unit(normal(60, 30)), normal(200, 30, seed=1) * normal(200, 1).exp()
    codes = omp(atoms, signals, sparsity, tol=0.01)
    met = (codes @ atoms - signals).norm(dim=1) <= 0.01 * signals.norm(dim=1)
    assert (met | ((codes != 0).sum(1) == (sparsity or -1))).all()
    assert met.all() == (sparsity is None)
    if sparsity is None:
        close(
            codes / signals.norm(dim=1, keepdim=True),
            orthogonal_mp(array(atoms).T, array(unit(signals)).T, tol=1e-4).T,
            1e-7,
        )


def test_omp_errors():
    atoms, signals = normal(5, 3), normal(9, 3)
    with pytest.raises(ValueError, match="2 features, but 3"):
        omp(atoms, signals[:, :2])
    with pytest.raises(ValueError, match="sparsity must be at least 1"):
        omp(atoms, signals, 0)
    signals[6, 1] = torch.nan
    with pytest.raises(ValueError, match="NaN at row 6, column 1"):
        omp(atoms, signals)


def test_gradients_at_fixed_support():
    atoms, signals = normal(12, 6).requires_grad_(), normal(4, 6, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda a, s: omp(a, s, 3), (atoms, signals))
    for kernel in ("linear", "gaussian"):
        assert torch.autograd.gradcheck(SEED(6, 12, 3, kernel=kernel).fit(normal(50, 6)), signals)


def test_rank_r_data_takes_r_atoms():
    x = normal(300, 7) @ normal(7, 30, seed=1)
    seed = SEED(30, 20).fit(x)
    assert seed.rank == 7
    close(seed.atoms[:7], x[seed.indices[:7]], 0)
    close(seed.reconstruct(x), x)
    close(seed(x.view(3, 100, 30)) @ seed.atoms, x.view(3, 100, 30))
    close(seed(x.numpy(), sparse=True).to_dense(), seed(x))
    assert torch.equal(SEED(30, 20).fit(x * normal(300, 1).exp()).indices, seed.indices)


def test_clusters_and_classifies_independent_subspaces():
    x, y = subspaces()
    seed = SEED(40, 32).fit(x, y + 5)
    assert adjusted_rand_score(y, seed.cluster(x, 4).numpy()) > 0.98
    assert seed.predict(x + 0.05 * normal(480, 40)).tolist() == (y + 5).tolist()
    with pytest.raises(RuntimeError, match=r"fit\(x, targets\)"):
        seed.fit(x).predict(x)


def test_outliers_score_highest_even_as_atoms():
    x = torch.cat([subspaces()[0], normal(5, 40, seed=77)])
    seed = SEED(40, 30, 4).fit(x)
    assert set(range(480, 485)) <= set(seed.indices.tolist())
    assert sorted(seed.outlier_scores(x).topk(5).indices.tolist()) == [*range(480, 485)]


def test_denoising():
    clean = subspaces()[0]
    noisy = clean + 0.3 * normal(480, 40, seed=5)
    restored = SEED(40, 16, 5).fit(clean).reconstruct(noisy)
    assert (restored - clean).norm() < 0.7 * (noisy - clean).norm()


def test_kernel_codes_equal_linear_codes_of_exact_features():
    x = normal(60, 3)
    seed = SEED(3, 20, 4, kernel=kernels.Gaussian(1.0)).fit(x)
    features = torch.from_numpy(np.linalg.cholesky(gaussian(x, bandwidth=1.0)))
    close(seed(x), omp(features[seed.indices], features, 4), 1e-7)
    stacked = NystromFeatures(3, 60, kernels.Gaussian(1.0)).fit_transform(x)
    close(SEED(60, 20, 4).fit(stacked)(stacked), seed(x), 1e-7)


def test_refresh_keeps_atoms_in_their_slots():
    x = normal(200, 12)
    seed = SEED(12, 10, 3).fit(x)
    atoms, codes = seed.atoms.clone(), seed(x)
    close(seed.refresh(atoms.flip(0))(x), codes)
    moved = atoms.flip(0)[:7] + 0.05 * normal(7, 12, seed=3)
    close(seed.refresh(moved).atoms[3:], moved.flip(0), 0)
    assert not seed(x)[:, :3].any()


def test_a_fine_tolerance_holds_in_float32():
    rows = (1 + normal(500, 20) * torch.logspace(0, -3, 20, device="cpu")).float()
    atoms, signals = rows[:300], rows[300:]
    codes = omp(atoms, signals, tol=1e-4)
    assert codes.dtype == torch.float32
    assert (
        (codes.double() @ atoms.double() - signals).norm(dim=1) / signals.norm(dim=1)
    ).max() < 1.01e-4


def test_sparse_tensors_are_valid_even_in_rows_that_end_early():
    dictionary = normal(12, 6)
    signals = torch.cat([normal(20, 6, seed=1), 2 * dictionary[:3], 0 * dictionary[:1]])
    with torch.sparse.check_sparse_tensor_invariants():
        codes = omp(dictionary, signals, 6)
    close(codes @ dictionary, signals)
    assert codes[20:].count_nonzero(1).tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize("scale", [1e-30, 1e-25, 1e20, 1e30])
def test_codes_scale_with_the_rows_and_the_atoms(scale):
    atoms, signal = torch.eye(3, device="cpu"), torch.tensor([[4.0, 0, -2]], device="cpu")
    close(omp(atoms, scale * signal, 2) / scale, signal, 1e-5)
    close(omp(atoms, (scale * signal).to_sparse(), 2) / scale, signal, 1e-5)
    close(omp(scale * atoms, signal, 2) * scale, signal, 1e-5)
    close(omp(scale * atoms, scale * signal, 2), signal, 1e-5)

    x = normal(50, 4, dtype=torch.float32)
    seed = SEED(4, 4).fit(x)
    close(seed(scale * x) / scale, seed(x), 1e-4)
    close(seed.reconstruct(scale * x) / scale, x, 1e-4)


@pytest.mark.parametrize("kernel", ["linear", "cosine", kernels.Polynomial(2, coef0=0)])
def test_a_fit_on_tiny_rows_is_the_fit_on_ordinary_ones(kernel):
    x, y = subspaces(each=30)
    x = (x + 0.3 * normal(120, 40)).float()
    tiny = x * 2.0**-83
    expected = SEED(40, 12, 3, kernel=kernel).fit(x, y)
    seed = SEED(40, 12, 3, kernel=kernel).fit(tiny, y)
    assert torch.equal(seed.indices, expected.indices)
    assert torch.equal(seed.atoms, tiny[seed.indices])
    assert torch.equal(seed.predict(tiny), expected.predict(x))
    close(seed(tiny), expected(x), 1e-4)
    close(seed.outlier_scores(tiny), expected.outlier_scores(x), 1e-4)


def test_codes_that_the_dtype_cannot_hold_are_refused():
    atoms = np.eye(2, dtype="f4")
    for scale in (np.float32(1e-30), np.float32(1e30)):
        with pytest.raises(ValueError, match="cannot hold the codes; rescale"):
            omp(atoms * scale, atoms / scale, 1)
    x = normal(50, 4, dtype=torch.float32)
    with pytest.raises(ValueError, match="overflows torch.float32; rescale"):
        SEED(4, 4, kernel="polynomial").fit(x)(x * 1e10)


def test_ranks_must_agree_on_the_kernel(ranks):
    x = normal(40, 3)

    def body(rank, group):
        with pytest.raises(ValueError, match="kernel"):
            SEED(3, 5, kernel=("gaussian", "laplacian")[rank]).fit(x.chunk(2)[rank], group=group)

    ranks.run(2, body)
