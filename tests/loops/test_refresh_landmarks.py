"""`refresh_landmarks` in a plain loop: what it reads, and what it leaves alone."""

import copy
import random
from collections import UserDict

import numpy as np
import pytest
import torch
from oracles import close, normal
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torch_oasis import SEED, KernelHead, KernelRidge, NystromFeatures, refresh_landmarks

X = normal(96, 4, dtype=torch.float32)
Y = (X[:, 0] > 0).long()


def loader(**options):
    return DataLoader(TensorDataset(X, Y), 24, **options)


def network():
    return nn.Sequential(nn.Linear(4, 6), NystromFeatures(6, 12), nn.Linear(12, 2))


class Lambda(nn.Module):
    """A layer behind any rearrangement of the input."""

    def __init__(self, arrange=lambda x: x, **options):
        super().__init__()
        self.arrange, self.layer = arrange, NystromFeatures(4, 10, **options)

    def forward(self, x, attention_mask=None):
        return self.layer(self.arrange(x))


def same_landmarks(layer, rows, targets=None, **options):
    expected = NystromFeatures(4, 10, **options).fit(rows, targets)
    close(layer.kernel.bandwidth, expected.kernel.bandwidth, 1e-5)
    close(layer.landmarks, expected.landmarks, 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: loader(shuffle=True),
        lambda: X.split(24),
        lambda: iter(loader()),
        lambda: [{"pixels": x, "label": y} for x, y in loader()],
        lambda: [{"input": x, "id": y, "other": None} for x, y in loader()],
    ],
)
def test_stacked_layers_are_fitted_in_running_order(make):
    model = nn.Sequential(NystromFeatures(4, 10), SEED(10, 6, 2), KernelHead(6, 2, 8))
    figures = refresh_landmarks(model, make())
    assert {name: each["rank"] for name, each in figures.items()} == {"0": 10, "1": 6, "2": 8}
    assert set(figures["2"]) == {"rank", "residual", "alignment_error", "seconds"}
    same_landmarks(model[0], X)
    close(model[1].atoms, model[0](X)[model[1].indices], 1e-5)
    close(model[2].layer.landmarks, model[:2](X)[model[2].layer.indices], 1e-4)


def test_a_long_list_is_sampled_throughout():
    layer = NystromFeatures(4, 10)
    refresh_landmarks(layer, (X + torch.arange(96)[:, None]).split(4), max_samples=24)
    assert layer.landmarks.max() > 50


def test_nothing_else_changes():
    model = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), nn.Dropout().eval(), network())
    data = loader(shuffle=True, generator=torch.Generator())

    def traces():
        generators = torch.get_rng_state(), data.generator.get_state(), np.random.get_state()[1]
        modes = [each.training for each in model.modules()]
        hooks = [len(each._forward_pre_hooks) for each in model.modules()]
        norm = [each.tolist() for each in model[0].state_dict().values()]
        return [each.tolist() for each in generators], random.getstate(), modes, hooks, norm

    before = traces()
    refresh_landmarks(model, data)
    assert traces() == before
    with pytest.raises(ZeroDivisionError):
        refresh_landmarks(model, data, inputs=lambda model, batch: 1 / 0)
    assert traces() == before


def test_under_inference_mode_the_model_can_still_train():
    model = nn.Sequential(nn.Linear(4, 6), KernelHead(6, 2, 8))
    with torch.inference_mode():
        refresh_landmarks(model, loader())
    model(X).sum().backward()
    assert model[0].weight.grad.any()


class Student(nn.Module):
    def __init__(self):
        super().__init__()
        self.student, self.teacher = network(), network()
        self.teacher[1].fit(normal(50, 6, dtype=torch.float32))

    def forward(self, x):
        return self.student(x) - self.teacher(x)


@pytest.mark.parametrize("how", ["no gradient", "eval", "not optimised"])
def test_a_frozen_teacher_stays_as_it_is(how):
    model = Student()
    model.teacher.requires_grad_(how != "no gradient").train(how != "eval")
    optimizer = torch.optim.SGD((model.student if how == "not optimised" else model).parameters())
    before = model.teacher(X)
    for _ in range(2):
        assert list(refresh_landmarks(model, loader(), optimizers=optimizer)) == ["student.1"]
    assert torch.equal(model.teacher(X), before)


def test_what_is_not_frozen():
    assert list(refresh_landmarks(Student().eval(), loader())) == ["student.1", "teacher.1"]
    model = nn.Sequential(nn.Linear(4, 6).requires_grad_(False), KernelHead(6, 2, 8))
    assert [list(refresh_landmarks(model, loader())) for _ in range(2)] == [["1"], ["1"]]
    unfitted = network().requires_grad_(False)
    assert list(refresh_landmarks(unfitted, loader())) == ["1"]
    with pytest.warns(UserWarning, match=r"\['1'\] are frozen"):
        assert refresh_landmarks(unfitted, loader()) == {}


def test_a_solved_model_keeps_its_landmarks():
    ridge = KernelRidge(NystromFeatures(4, 10)).fit(X + 1, X[:, :3])
    model, before = nn.Sequential(ridge, KernelHead(3, 2, 8)), ridge(X)
    assert list(refresh_landmarks(model, loader())) == ["1"]
    assert torch.equal(ridge(X), before)


def test_choosing_layers():
    model = Student()
    model.teacher.requires_grad_(False)
    for choice in (["student.1"], "student", model.student[1], iter([model])):
        assert list(refresh_landmarks(model, loader(), layers=choice)) == ["student.1"]
    assert list(refresh_landmarks(model, loader(), layers=["teacher.1"])) == ["teacher.1"]
    assert refresh_landmarks(model, loader(), layers=[]) == {}
    headed = nn.Sequential(KernelHead(4, 2, 8))
    assert list(refresh_landmarks(headed, loader(), layers=[headed[0].layer])) == ["0"]
    with pytest.raises(ValueError, match="Did you mean 'student'"):
        refresh_landmarks(model, loader(), layers=["studnet"])
    for other in (model.student[0], NystromFeatures(6, 12)):
        with pytest.raises(ValueError, match="no layer of this model"):
            refresh_landmarks(model, loader(), layers=[other])


def test_moved_landmarks_lose_their_momentum():
    head = KernelHead(4, 2, 8, learn_landmarks=True).fit(X)
    optimizer = torch.optim.Adam(head.parameters())
    head(X).sum().backward()
    optimizer.step()
    refresh_landmarks(head, [X + 1], optimizers=iter([optimizer]))
    assert not optimizer.state[head.layer.landmarks]["exp_avg"].any()


# Each keeps all tokens. With as many tokens as examples, shapes do not tell them apart.
LAYOUTS = {
    "batch first": lambda x: x,
    "tokens first": lambda x: x.transpose(0, 1),
    "flat": lambda x: x.flatten(0, 1),
    "flat, tokens first": lambda x: x.transpose(0, 1).flatten(0, 1),
    "extra axis": lambda x: x[:, None],
}


def tokens(length):
    x = normal(16, length, 4, dtype=torch.float32)
    mask = torch.arange(length) < torch.arange(16)[:, None] % length + 1
    return x, mask


def rows_of(arrange, *tensors):
    """The rows of each, in the order in which the layer meets batches of eight."""
    return [
        torch.cat([arrange(part).flatten(0, -2) for part in each.split(8)]).squeeze(1)
        for each in tensors
    ]


@pytest.mark.parametrize("length", [5, 8])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_padding_counts_for_nothing(layout, length):
    x, mask = tokens(length)
    x[~mask] = torch.nan
    parts = zip(x.split(8), mask.long().split(8), strict=True)
    model = Lambda(LAYOUTS[layout])
    refresh_landmarks(model, [UserDict(x=x, attention_mask=mask) for x, mask in parts])
    rows, kept = rows_of(LAYOUTS[layout], x, mask[..., None])
    same_landmarks(model.layer, rows[kept])


@pytest.mark.parametrize("length", [5, 8])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("per_token", [False, True])
def test_each_row_gets_its_own_label(layout, length, per_token):
    x, mask = tokens(length)
    y = torch.arange(16) % 3
    each = y[:, None].expand(16, length)
    if per_token:
        y = each = (x[..., 0] > 0).long().masked_fill(~mask, -100)
    model = Lambda(LAYOUTS[layout], method="supervised")
    refresh_landmarks(model, DataLoader(TensorDataset(x, y), 8), max_samples=200)
    rows, labels = rows_of(LAYOUTS[layout], x, each[..., None])
    same_landmarks(model.layer, rows[labels >= 0], labels[labels >= 0], method="supervised")


def test_masks_of_examples_and_of_pooled_or_unpadded_tokens():
    x, mask = tokens(5)
    model = Lambda()
    refresh_landmarks(model, [(x, mask[:, 2])], mask=1)
    same_landmarks(model.layer, x[mask[:, 2]])
    model = Lambda(lambda x: x.mean(1))
    refresh_landmarks(model, [(x, mask)], mask=lambda batch: batch[1][:, 1:].float())
    same_landmarks(model.layer, x.mean(1)[mask[:, 1]])
    model = Lambda(lambda x: x[mask])
    refresh_landmarks(model, [{"x": x, "real": mask}], mask="real")
    same_landmarks(model.layer, x[mask])


def test_a_mask_that_does_not_fit_is_refused_only_if_it_was_asked_for():
    x, mask = tokens(5)
    model, batches = Lambda(), [{"x": x, "attention_mask": mask[:, :3]}]
    refresh_landmarks(model, batches)
    same_landmarks(model.layer, x)
    with pytest.raises(ValueError, match="mask to the rows of layer 'layer': it has 3 tokens"):
        refresh_landmarks(model, batches, mask="attention_mask")
    with pytest.raises(ValueError, match="other values than 0 and 1"):
        refresh_landmarks(model, batches, mask=lambda batch: mask.log())
    with pytest.raises(ValueError, match="empty"):
        refresh_landmarks(model, batches, mask=lambda batch: mask & False)


def test_labels_that_cannot_be_placed_are_refused():
    x, y = normal(8, 8, 4), torch.arange(8) % 2
    for arrange in (torch.randn_like, lambda x: x[:3, :3]):
        with pytest.raises(ValueError, match="Cannot match a batch's targets"):
            refresh_landmarks(Lambda(arrange, method="supervised"), [(x, y)])


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows() if callable(self.rows) else self.rows)


class Restarting(Stream):
    def __iter__(self):
        self.live = iter(self.rows)
        return self

    def __next__(self):
        return next(self.live)


def test_a_dataset_that_can_be_read_once_is_refused():
    hidden = iter(X)
    for dataset in (Stream(iter(X)), Stream(Stream(iter(X))), Stream(lambda: hidden)):
        with pytest.raises(ValueError, match="only once"):
            refresh_landmarks(NystromFeatures(4, 10), DataLoader(dataset, 8))


@pytest.mark.parametrize("dataset", [Restarting(X), Stream(Restarting(X))])
def test_a_stream_in_progress_keeps_its_place(dataset):
    data, layer = DataLoader(dataset, 8), NystromFeatures(4, 10)
    live = iter(data)
    first = next(live)
    refresh_landmarks(layer, data)
    same_landmarks(layer, X)
    assert torch.equal(torch.cat([first, *live]), X)


@pytest.mark.parametrize(
    ("data", "options", "error"),
    [
        (X, {}, "not an iterable of batches"),
        (TensorDataset(X), {}, "not an iterable of batches"),
        ((X, Y), {}, r"one batch, not an iterable of batches; pass \[\(x, y\)\]"),
        ({"x": X}, {}, "not an iterable of batches"),
        ([{"a": X, "b": X}], {}, r"dicts with keys \['a', 'b'\]"),
        ([{"x": X}], {"inputs": "pixels"}, "no entry 'pixels'; set inputs="),
        ([(X, Y)], {"mask": 2}, "no entry 2; set mask="),
        ([X], {}, "needs targets"),
        ([(X, Y)], {"max_samples": 0}, "max_samples must be at least 1"),
    ],
)
def test_refusals(data, options, error):
    model = Lambda(method="supervised")
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((TypeError, ValueError), match=error):
        refresh_landmarks(model, data, **options)
    torch.testing.assert_close(model.state_dict(), before, equal_nan=True)


def test_warnings():
    with pytest.warns(UserWarning, match="found no KernelHead"):
        refresh_landmarks(nn.Linear(4, 2), loader())
    with pytest.warns(UserWarning, match="check that there are batches"):
        refresh_landmarks(network(), [])


def test_a_step_in_the_same_autocast_block_has_gradients():
    model = network()
    with torch.autocast("cpu", torch.bfloat16):
        refresh_landmarks(model, loader())
        model(X).sum().backward()
    assert model[0].weight.grad.any()


def test_instance_norm_uses_each_examples_statistics_as_in_training():
    norm, x = nn.InstanceNorm1d(1, track_running_stats=True), 9 + 5 * X[:, None]
    model = nn.Sequential(norm, nn.Flatten(), NystromFeatures(4, 10))
    refresh_landmarks(model, [x])
    assert norm.track_running_stats
    assert not norm.running_mean.any()
    same_landmarks(model[2], model[:2](x))


@pytest.mark.parametrize("targets", [None, lambda batch: X[:, 0].double().numpy()])
def test_float64_targets_on_any_device(device, targets):
    layer = NystromFeatures(4, 8, method="supervised", device=device)
    refresh_landmarks(layer, [(X, X[:, 0].double())], targets=targets)
    expected = NystromFeatures(4, 8, method="supervised").fit(X, X[:, 0])
    assert layer.indices.tolist() == expected.indices.tolist()


class Resumable(DataLoader):
    """As torchdata's loader: a checkpoint starts the epoch's iterator."""

    started = False

    def state_dict(self):
        self._iterator, self.started = super().__iter__(), True

    def load_state_dict(self, state):
        raise NotImplementedError

    def __iter__(self):
        started, self.started = self.started, False
        return self._iterator if started else super().__iter__()


def test_a_loader_that_can_be_checkpointed_keeps_its_place():
    data = Resumable(X, 8)
    data.state_dict()
    refresh_landmarks(NystromFeatures(4, 10), data, max_samples=24)
    assert torch.equal(torch.cat(list(data)), X)


class Counted(TensorDataset):
    reads = 0

    def __getitem__(self, index):
        self.reads += 1
        return super().__getitem__(index)


class Branches(nn.Module):
    """Two heads side by side, the second of them behind a layer if there is one."""

    def __init__(self, layer=None):
        super().__init__()
        self.left, self.right = NystromFeatures(4, 10), NystromFeatures(4, 10)
        self.layer = layer or nn.Identity()

    def forward(self, x):
        return self.left(x) + self.right(2 * self.layer(x))


@pytest.mark.parametrize(
    ("make", "reads"),
    [
        (lambda: KernelHead(4, 2, 8), 1),
        (Branches, 1),
        (lambda: Branches(NystromFeatures(4, 4)), 2),
        (lambda: nn.Sequential(NystromFeatures(4, 10), SEED(10, 6, 2), KernelHead(6, 2, 8)), 3),
    ],
)
def test_the_loader_is_read_once_for_each_layer_of_the_longest_chain(make, reads):
    model = make()
    for rows in (X, X + 1):  # a fit, and a refresh that moves every layer
        data = Counted(rows)
        refresh_landmarks(model, DataLoader(data, 24))
        assert data.reads == reads * len(X)
        if isinstance(model, Branches):
            same_landmarks(model.left, rows)
            same_landmarks(model.right, 2 * model.layer(rows))


def test_only_the_sample_is_read():
    data = Counted(X)
    refresh_landmarks(Branches(), DataLoader(data, 8), max_samples=40)
    assert data.reads == 40


def test_a_model_that_cannot_take_zeros_from_an_unfitted_layer():
    def positive(x):
        return torch.distributions.Exponential(x.square().sum(1, keepdim=True)).mean * x

    model = nn.Sequential(NystromFeatures(4, 4), Lambda(positive))
    refresh_landmarks(model, [X])
    same_landmarks(model[1].layer, positive(model[0](X)))


class Auxiliary(nn.Module):
    """As in Inception, one head serves only the training loss."""

    def __init__(self):
        super().__init__()
        self.dropout, self.head, self.extra = (
            nn.Dropout(),
            KernelHead(4, 2, 8),
            KernelHead(4, 2, 10),
        )
        self.register_buffer("steps", torch.zeros(()))

    def forward(self, x):
        x = self.dropout(x)
        if not self.training:
            return self.head(x)
        self.steps += 1
        return self.head(x) + self.extra(x)


@pytest.mark.parametrize("training", [True, False])
def test_a_head_that_is_called_only_in_training(training):
    model = Auxiliary().train(training)
    for rows in (X, X + 1):
        assert list(refresh_landmarks(model, rows.split(24))) == ["head", "extra"]
        same_landmarks(model.extra.layer, rows)
    assert model.steps == 0
    assert {each.training for each in model.modules()} == {training}
