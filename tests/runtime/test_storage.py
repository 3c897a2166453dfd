import copy
import resource
import signal

import pytest
import torch
from oracles import normal

from torch_oasis import NystromFeatures, kernels

X = normal(60, 3)
KERNELS = [
    "gaussian",
    "cosine",
    kernels.Matern([1.0, 2.0, 3.0], nu=1.5, learnable=True),
    kernels.Polynomial(2, coef0=0.5),
    kernels.Diffusion("laplacian"),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("learn", [False, True])
def test_every_way_of_copying_gives_identical_outputs(tmp_path, kernel, learn):
    def make():
        return NystromFeatures(3, 12, copy.deepcopy(kernel), method="trace", learn_landmarks=learn)

    layer, fresh = make().fit(X[:30]).refresh(X), make()
    torch.save(layer.state_dict(), tmp_path / "state.pt")
    fresh.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    layer.save(tmp_path / "layer.pt")
    loaded = NystromFeatures.load(tmp_path / "layer.pt")
    for other in (fresh, loaded, copy.deepcopy(layer)):
        assert torch.equal(other(X), layer(X))
        assert (other.rank, other.indices.tolist()) == (layer.rank, layer.indices.tolist())
    assert torch.equal(loaded.fit(2 * X)(X), layer.fit(2 * X)(X))


def test_own_kernel_is_passed_again(tmp_path):
    def quadratic(x, y):
        return (x @ y.T + 1) ** 2

    layer = NystromFeatures(3, 6, quadratic).fit(X)
    layer.save(tmp_path / "layer.pt")
    with pytest.raises(ValueError, match=r"quadratic.*kernel="):
        NystromFeatures.load(tmp_path / "layer.pt")
    assert torch.equal(NystromFeatures.load(tmp_path / "layer.pt", kernel=quadratic)(X), layer(X))


def test_bad_files_are_refused(tmp_path):
    path, layer = tmp_path / "layer.pt", NystromFeatures(3, 40).fit(X)
    layer.save(path)
    good, content = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = bytearray(good)
    flipped[len(good) // 2] ^= 1
    for data in (b"", good[:-100], flipped):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="corrupt"):
            NystromFeatures.load(path)
    for saved, message in (
        (content | {"format_version": 3}, "format version 3.*upgrade"),
        (content | {"state": {}}, "corrupt"),
        (layer.state_dict(), "not a saved NystromFeatures"),
        (layer, "never unpickled"),
    ):
        torch.save(saved, path)
        with pytest.raises(ValueError, match=message):
            NystromFeatures.load(path)
    with pytest.raises(ValueError, match="format version 3"):
        layer.load_state_dict(layer.state_dict() | {"format_version": torch.tensor(3)})


def test_a_state_of_other_sizes_changes_nothing():
    layer = NystromFeatures(3, 8).fit(X)
    before = layer(X)
    with pytest.raises(RuntimeError, match=r"size mismatch for landmarks.*\(9, 3\)"):
        layer.load_state_dict(NystromFeatures(3, 9).fit(2 * X).state_dict())
    assert torch.equal(layer(X), before)


def test_failed_write_leaves_the_old_file(tmp_path):
    path, layer = tmp_path / "layer.pt", NystromFeatures(3, 60).fit(X)
    path.write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write.*unchanged"):
            layer.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(("version", "warned"), [("2.9.1+cpu", True), ("2.10.0", False)])
def test_loading_warns_where_torch_cannot_be_trusted(monkeypatch, recwarn, version, warned):
    NystromFeatures(3, 5).fit(X).save("layer.pt")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    assert NystromFeatures.load("layer.pt").rank == 5
    assert any("only files that you trust" in str(each.message) for each in recwarn) == warned
