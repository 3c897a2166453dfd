"""Every model reads a loader as seldom as it can, and keeps its state if the fit is cut short."""

import copy

import pytest
import torch
from oracles import close, normal
from torch.utils.data import DataLoader, IterableDataset, Subset

from torch_oasis import (
    SEED,
    DiffusionMap,
    KernelEigen,
    KernelHead,
    KernelPCA,
    KernelRidge,
    KernelRidgeClassifier,
    NoveltyScore,
    NystromFeatures,
    SpectralClustering,
    select_landmarks,
)
from torch_oasis._data import open_shard
from torch_oasis._runtime.comm import Comm

X = normal(400, 6)
Y = (X[:, 0] > 0).long()
MODELS = {
    "layer": lambda: NystromFeatures(6, 20),
    "head": lambda: KernelHead(6, 2, 20),
    "novelty": lambda: NoveltyScore(6, 20),
    "SEED": lambda: SEED(6, 5, sparsity=2),
    "ridge": lambda: KernelRidge(NystromFeatures(6, 20), [0.01, 1]),
    "exact ridge": lambda: KernelRidge(NystromFeatures(6, 20), exact=True),
    "classifier": lambda: KernelRidgeClassifier(NystromFeatures(6, 20, method="supervised")),
    "eigen": lambda: KernelEigen(NystromFeatures(6, 20), 2),
    "PCA": lambda: KernelPCA(NystromFeatures(6, 20), 2),
    "diffusion": lambda: DiffusionMap(NystromFeatures(6, 20), 2),
    "clustering": lambda: SpectralClustering(NystromFeatures(6, 20), 2),
}


class Counted(IterableDataset):
    def __init__(self, x=X):
        self.x = x
        self.passes = 0

    def __iter__(self):
        self.passes += 1
        return ((part, (part[:, 0] > 0).long()) for part in self.x.split(100))

    def loader(self):
        return DataLoader(self, batch_size=None)


@pytest.mark.parametrize("name", MODELS)
def test_a_loader_that_fits_in_memory_is_read_once(name):
    model = MODELS[name]()
    data = Counted()
    model.fit(data.loader())
    assert data.passes == 1
    if hasattr(model, "refresh"):
        model.refresh(data.loader())
        assert data.passes == 2


def test_the_first_pass_over_a_larger_one_also_gives_its_moments():
    x = normal(3000, 20) + 1e6
    data = Counted(x)
    shard = open_shard(data.loader(), Comm(), needs="labels", memory_limit=400_000)
    assert (data.passes, shard.held_bytes) == (1, 0)
    close(shard.mean, x.mean(0))
    close(shard.variance, x.var(0, correction=0))
    x[2500, 3] = torch.nan
    with pytest.raises(ValueError, match="NaN at row 2500, column 3"):
        select_landmarks(data.loader(), 5, memory_limit=400_000)


def test_a_dataset_of_plain_python_pairs():
    y = X[:, 0].sin()
    pairs = Subset(list(zip(X.tolist(), y.tolist(), strict=True)), range(len(X)))
    close(MODELS["ridge"]().fit(pairs)(X), MODELS["ridge"]().fit(X, y)(X))


class Interrupting(torch.overrides.TorchFunctionMode):
    """Ctrl-C at the torch call of this number."""

    def __init__(self, at=None):
        super().__init__()
        self.at = at
        self.calls = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt
        return function(*args, **kwargs or {})


def same_state(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(a.shape == b.shape and a.nan_to_num().equal(b.nan_to_num()) for a, b in pairs)


@pytest.mark.parametrize("name", MODELS)
def test_an_interrupted_fit_leaves_the_old_state_or_the_whole_new_one(name):
    old = MODELS[name]().fit(Counted().loader())
    new = copy.deepcopy(old)
    other = Counted(2 * X[:300] + 1).loader()
    with Interrupting() as whole:
        new.fit(other)
    assert not same_state(old, new)
    for share in (0.1, 0.5, 0.8, 0.9, 0.95, 0.98):
        model = copy.deepcopy(old)
        with pytest.raises(KeyboardInterrupt), Interrupting(int(share * whole.calls)):
            model.fit(other)
        assert same_state(model, old) or (share > 0.5 and same_state(model, new))
