import copy
import itertools

import lightning
import pytest
import pytorch_lightning as pl
import torch
from oracles import close
from packaging.version import Version
from torch import nn
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
)
from training import Launched, Net, accuracy, dataset, loader, pairs, trainer

from torch_oasis import SEED, NystromFeatures, kernels
from torch_oasis.lightning import KernelClassifier, LandmarkRefresh

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|logging interval|no `val_dataloader`)"
)

X = dataset().tensors[0]
PRECISIONS = ["32-true", "bf16-mixed", "bf16-true", "64-true"]


@pytest.mark.parametrize("precision", PRECISIONS)
def test_trains_in_every_precision(precision):
    model, run = Net(), trainer(LandmarkRefresh(), precision=precision, max_epochs=6)
    run.fit(model, loader(), loader())
    assert accuracy(model) > 0.9
    assert model.layer.projection.itemsize >= 4
    assert run.logger.steps() == [0, 4, 8, 12, 16, 20]
    logged = {name.split("/")[-1] for _, name, _ in run.logger.records}
    assert logged == {"rank", "residual", "alignment_error", "seconds"}


def in_ddp(ranks, make, **options):
    def body(rank, group):
        model = make()
        run = trainer(
            LandmarkRefresh(every_n_steps=3),
            devices=3,
            strategy="ddp",
            plugins=[Launched()],
            **options,
        )
        run.fit(model, loader(shuffle=True), loader())
        return model.state_dict(), accuracy(model), model.seen

    states, accuracies, seen = zip(*ranks.run(3, body), strict=True)
    for state in states:
        torch.testing.assert_close(state, states[0], rtol=0, atol=0)
    assert min(accuracies) > 0.9
    assert torch.tensor(seen).ravel().bincount().tolist() == [options["max_epochs"]] * 96


@pytest.mark.parametrize("precision", PRECISIONS)
def test_ddp(ranks, precision):
    in_ddp(ranks, Net, precision=precision, max_epochs=10)


@pytest.mark.parametrize("learn", [False, True])
def test_ddp_with_two_forwards_and_accumulation(ranks, learn):
    class Twice(Net):
        def training_step(self, batch, index):
            return super().training_step(batch, index) + 0.01 * self(-batch[0]).square().mean()

    def make():
        return Twice(
            lr=0.05,
            kernel=kernels.Gaussian(learnable=learn),
            learn_landmarks=learn,
            method="supervised",
        )

    in_ddp(ranks, make, max_epochs=12, accumulate_grad_batches=2)


def test_plain_ddp_with_two_forwards_before_a_backward(ranks):
    def body(rank, group):
        model = Net()
        model.layer.fit(model.encoder(X[rank::2]), group=group)
        ddp = nn.parallel.DistributedDataParallel(
            nn.Sequential(*model.children()), process_group=group
        )
        (ddp(X[rank::2]).sum() + ddp(-X[rank::2]).sum()).backward()
        return model.encoder[0].weight.grad

    first, second = ranks.run(2, body)
    assert first.any()
    assert torch.equal(first, second)


def test_mid_epoch_refresh_with_persistent_workers():
    model, run = Net(), trainer(LandmarkRefresh(every_n_steps=3), max_epochs=2)
    run.fit(model, loader(num_workers=1, persistent_workers=True, shuffle=True))
    assert sorted(model.seen[:96]) == sorted(model.seen[96:]) == [*range(96)]
    assert run.logger.steps() == [0, 3, 6]


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")  # on purpose
def test_the_callback_leaves_training_undisturbed():
    def train(*callbacks):
        model = Net(nn.BatchNorm1d(6), nn.Dropout(0.2), nn.BatchNorm1d(6).eval(), lr=0)
        model.layer.fit(torch.randn(50, 6))
        trainer(*callbacks).fit(model, loader(shuffle=True))
        return model

    plain, watched = train(), train(LandmarkRefresh(every_n_steps=1))
    assert plain.seen == watched.seen
    assert not torch.equal(plain.layer.landmarks, watched.layer.landmarks)
    torch.testing.assert_close(
        plain.encoder.state_dict(), watched.encoder.state_dict(), rtol=0, atol=0
    )
    assert [m.training for m in plain.modules()] == [m.training for m in watched.modules()]


def test_first_fit_sees_batch_statistics():
    model = Net(nn.BatchNorm1d(6), lr=0)
    trainer(LandmarkRefresh(None), max_epochs=1).fit(model, loader())
    assert float(2 * model.layer.kernel.bandwidth**2) == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize(
    ("schedule", "stop"),
    [
        *itertools.product(
            [{}, {"every_n_steps": 2}, {"every_n_steps": 3}], [3, 4, 5, "epoch end"]
        ),
        # After max_steps Lightning opens a new epoch, so only a schedule in steps can match.
        ({"every_n_steps": 3}, "stopped"),
    ],
)
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")  # it saves no more
@pytest.mark.filterwarnings("ignore:.*your dataloader is not resumable")  # see `Steady`
def test_resume_equals_an_unbroken_run(tmp_path, schedule, stop):
    if isinstance(stop, int) and Version(pl.__version__) < Version("2.6"):
        pytest.skip("Lightning 2.3 repeats a step when any model resumes in the middle of an epoch")

    class Steady(Net):  # Lightning restarts a loader on resume, so each step picks its own rows
        def training_step(self, batch, index):
            return super().training_step(dataset()[self.global_step :: 8], index)

    def train(*callbacks, checkpoint=None, **limit):
        model, refresh = Steady(learn_landmarks=True), LandmarkRefresh(**schedule, max_samples=50)
        run = trainer(
            refresh, *callbacks, **limit or {"max_epochs": 2}, enable_checkpointing=bool(callbacks)
        )
        run.fit(model, loader(), ckpt_path=checkpoint)
        return model, run

    when = {"every_n_epochs": 1} if stop == "epoch end" else {"every_n_train_steps": 1}
    whole, unbroken = train(pl.callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when))
    path = tmp_path / f"step={(step := {'epoch end': 4, 'stopped': 3}.get(stop, stop))}.ckpt"
    if stop == "stopped":
        train(max_steps=3)[1].save_checkpoint(path)
    torch.load(path, weights_only=True)
    resumed, second = train(checkpoint=path, **{"max_steps": 8} if stop == "stopped" else {})
    assert second.logger.steps() == [each for each in unbroken.logger.steps() if each >= step]
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_same_landmarks_leave_logits_unchanged():
    model = Net(lr=0)
    before = model.head(model.layer.fit_transform(model.encoder(X)))
    run = trainer(LandmarkRefresh())
    run.fit(model, loader(shuffle=True))
    assert run.logger.steps() == [4, 8]
    close(model(X), before, 1e-5)


@pytest.mark.parametrize(("lr", "refreshes"), [(0, False), (0.1, True)])
def test_drift(lr, refreshes):
    run = trainer(LandmarkRefresh(min_drift=0.2))
    run.fit(Net(lr=lr), loader())
    assert run.logger.steps("landmarks/layer/fresh_residual") == [4, 8]
    assert (run.logger.steps() != [0]) == refreshes


def test_accumulation_counts_optimizer_steps():
    run = trainer(LandmarkRefresh(every_n_steps=2), accumulate_grad_batches=2)
    run.fit(Net(), loader())
    assert run.logger.steps() == [0, 2, 4]


def test_stacked_nested_layers_and_tokens():
    class Stacked(Net):
        def __init__(self):
            super().__init__(lr=0)
            self.inner = nn.ModuleDict(
                {"seed": SEED(8, 6, 2), "tokens": NystromFeatures(2, 8, method="supervised")}
            )

        def forward(self, x):
            return self.head(
                self.layer(self.inner["seed"](self.inner["tokens"](x.view(-1, 2, 2))).mean(1))
            )

    model, run = Stacked(), trainer(LandmarkRefresh(max_samples=40), max_epochs=2)
    run.fit(model, loader())
    order = [name.split("/")[1] for _, name, _ in run.logger.records if name.endswith("rank")]
    assert order == 2 * ["inner.tokens", "inner.seed", "layer"]
    tokens, seed = model.inner["tokens"], model.inner["seed"]
    assert tokens.indices.max() < 40
    assert (seed.atoms[:, None] - tokens(X.view(-1, 2))).norm(dim=2).amin(1).max() < 1e-5


class Records(IterableDataset):
    def __iter__(self):
        return ({"pixels": x, "labels": y, "id": i} for x, y, i in dataset())


class FromDicts(Net):
    def training_step(self, batch, index):
        return super().training_step(list(batch.values()), index)


class Module(pl.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(Records(), 24)


@pytest.mark.parametrize("inputs", ["pixels", lambda module, batch: module(batch["pixels"])])
def test_dict_batches_from_an_iterable_data_module(inputs):
    model = FromDicts(method="supervised")
    trainer(LandmarkRefresh(inputs=inputs), max_epochs=6).fit(model, Module())
    assert model.seen == 6 * [*range(96)]
    assert accuracy(model) > 0.9


def test_rows_outside_the_sampler_are_never_landmarks():
    model = Net(lr=0)
    trainer(LandmarkRefresh()).fit(model, loader(sampler=SubsetRandomSampler(range(30))))
    assert torch.cdist(model.layer.landmarks, model.encoder(X)).argmin(1).max() < 30


class Direct(Net):
    """The layer sees the data itself, so its landmarks show which rows were read."""

    def __init__(self, **layer):
        super().__init__(lr=0, **layer)
        self.encoder, self.layer = nn.Identity(), NystromFeatures(4, 12, **layer)

    def forward(self, x):
        return self.head(self.layer(x).float())

    def training_step(self, batch, index):
        return self(batch[0]).square().mean()


def ramp(n, *tokens):
    """Rows that rise from 0 to 1 along the dataset."""
    noise = 0.01 * torch.randn(n, *tokens, 4, generator=torch.Generator().manual_seed(0))
    return TensorDataset(noise + torch.linspace(0, 1, n).view(n, *[1] * len(tokens), 1))


def landmarks_from(data, model=None, **options):
    model = model or Direct()
    trainer(LandmarkRefresh(**options), max_steps=1).fit(model, data)
    return model.layer.landmarks


def test_token_inputs_are_drawn_from_the_whole_dataset():
    assert landmarks_from(DataLoader(ramp(400, 200), 8, shuffle=True), max_samples=500).max() > 0.8


def test_nested_loaders_of_unequal_length():
    class Nested(Direct):
        def training_step(self, batch, index):
            return super().training_step(batch[1]["long"], index)

    data = [{"short": DataLoader(ramp(16), 8)}, {"long": DataLoader(ramp(400), 8)}]
    found = landmarks_from(data, Nested(), inputs=lambda module, batch: module(batch[1]["long"][0]))
    assert found.max() > 0.95


def test_a_loader_subclass_keeps_its_own_iteration():
    class Negated(DataLoader):
        def __iter__(self):
            return ((-x - 1,) for (x,) in super().__iter__())

    data = Negated(ramp(50), 8, shuffle=True)
    assert landmarks_from(data).max() < 0
    assert NystromFeatures(4, 5).fit(data).landmarks.max() < 0


def test_a_loader_that_keeps_one_iterator_for_all_epochs():
    class Lasting(DataLoader):
        def __iter__(self):
            return itertools.islice(self.live, len(self))

    data = Lasting(ramp(50), 8, shuffle=True)
    data.live = itertools.chain.from_iterable(map(DataLoader.__iter__, itertools.repeat(data)))
    layer, (x,) = NystromFeatures(4, 5), data.dataset.tensors
    close(layer.fit_transform(data), layer(x), 1e-4)
    assert landmarks_from(data).max() > 0.95


def test_skipped_batches():
    (x,) = ramp(100).tensors
    data = DataLoader(range(100), 10, collate_fn=lambda i: None if 20 in i else (x[i],))
    assert landmarks_from(data).max() > 0.95
    assert len(NystromFeatures(4, 5).fit_transform(data)) == 90


class Endless:
    def __iter__(self):
        return itertools.cycle(range(30))


@pytest.mark.parametrize("sampler", [Endless(), RandomSampler(range(30))])
def test_samplers_without_an_end_or_over_part_of_the_data(sampler):
    found = landmarks_from(DataLoader(ramp(100), 8, sampler=sampler), max_samples=64)
    assert 0.2 < found.max() < 0.35


def test_batches_have_sizes_that_training_allows():
    class Fixed(Direct):
        def forward(self, x):
            return super().forward(x.view(24, 4))

    assert landmarks_from(loader(drop_last=True), Fixed(), max_samples=20).any()
    assert landmarks_from(loader(), Net(nn.BatchNorm1d(6)), max_samples=25).any()


def test_lazy_batch_norm():
    model = Net(nn.LazyBatchNorm1d(), lr=0)
    landmarks_from(loader(), model)
    assert float(2 * model.layer.kernel.bandwidth**2) == pytest.approx(6, rel=0.01)
    assert model.encoder[1].num_batches_tracked == 1


def test_float64_rows_leave_learned_landmarks_tied_to_ddp(ranks):
    def body(rank, group):
        model = Direct(learn_landmarks=True)
        model.lr, data = 0.02, DataLoader(TensorDataset(X.double()), 8)
        options = {"devices": 3, "strategy": "ddp", "plugins": [Launched()]}
        trainer(LandmarkRefresh(None), **options).fit(model, data)
        return model.layer.landmarks.detach()

    first, *others = ranks.run(3, body)
    assert torch.cdist(first, X).amin(1).max() > 0.01
    assert all(torch.equal(first, other) for other in others)


def test_the_tuner_finds_fitted_layers(tmp_path):
    model, run = (
        KernelClassifier(4, 3, 8),
        trainer(logger=False, default_root_dir=tmp_path, max_epochs=9),
    )
    assert pl.tuner.Tuner(run).lr_find(model, pairs(), num_training=25).suggestion() > 0


def test_the_other_lightning_package():
    own = {name: vars(Net)[name] for name in ("forward", "training_step", "configure_optimizers")}
    model, parts = type("Twin", (lightning.LightningModule,), own)(), Net()
    for name in ("encoder", "layer", "head", "lr", "seen"):
        setattr(model, name, getattr(parts, name))
    trainer(LandmarkRefresh(), package=lightning, max_epochs=6, logger=False).fit(model, loader())
    assert accuracy(model) > 0.9


def test_a_module_without_forward():
    class StepOnly(Net):
        forward = pl.LightningModule.forward

        def training_step(self, batch):
            self.log("mean", batch[0].mean())
            loss = nn.functional.cross_entropy(Net.forward(self, batch[0]), batch[1])
            self.log("loss", loss)
            return loss

    run = trainer(LandmarkRefresh(), max_epochs=6)
    run.fit(StepOnly(), loader())
    assert len(run.logger.steps()) == 6
    assert run.callback_metrics["loss"] < 0.7


def test_compiled_model():
    model = Net()
    run = trainer(LandmarkRefresh(), max_epochs=6)
    run.fit(torch.compile(model, backend="aot_eager"), loader())
    assert len(run.logger.steps()) == 6
    assert accuracy(model) > 0.9


@pytest.mark.filterwarnings("ignore:Found .* in eval mode")  # on purpose
def test_a_frozen_teacher_and_chosen_layers():
    class Student(Net):
        def forward(self, x):
            return super().forward(x) + 0 * self.teacher(x)

    teacher = Net()
    trainer(LandmarkRefresh(None), max_epochs=6).fit(teacher, loader())
    teacher.freeze()
    before, model = teacher(X), Student()
    model.teacher = teacher
    trainer(LandmarkRefresh()).fit(model, loader())
    assert torch.equal(teacher(X), before)
    run = trainer(LandmarkRefresh(layers="teacher.layer"))
    run.fit(model, loader())
    assert (run.logger.steps(), run.logger.steps("landmarks/teacher.layer/rank")) == ([], [4, 8])


def test_a_mask():
    found = landmarks_from(DataLoader(ramp(50, 3), 8), mask=lambda batch: batch[0][..., 0] < 0.5)
    assert 0.4 < found.max() < 0.55


@pytest.mark.parametrize("package", [pl, lightning])
def test_a_train_dataloader_that_serves_the_next_chunk_at_each_call(package):
    class Chunks(package.LightningDataModule):
        chunks = iter(torch.arange(96).split(24))

        def train_dataloader(self):
            return DataLoader(torch.utils.data.Subset(pairs().dataset, next(self.chunks)), 24)

    model, seen = KernelClassifier(4, 3, 8), []
    model.register_forward_hook(lambda module, x, _: seen.extend(x if module.training else []))
    options = {"max_epochs": 4, "reload_dataloaders_every_n_epochs": 1, "logger": False}
    trainer(package=package, **options).fit(model, datamodule=Chunks())
    assert torch.equal(torch.cat(seen), X)


def test_a_dataset_that_can_be_read_once_is_refused():
    class Once(IterableDataset):
        def __init__(self):
            self.rows = iter(dataset())

        def __iter__(self):
            yield from self.rows

    with pytest.raises(ValueError, match="only once"):
        trainer(LandmarkRefresh()).fit(Net(), DataLoader(Once(), 24))


@pytest.mark.parametrize("order", ["default", "summary first", "summary last"])
def test_an_example_input_is_summarised(order):
    model, summary = KernelClassifier(4, 3, 8), pl.callbacks.ModelSummary()
    model.example_input_array = X[:2]
    callbacks = {"summary first": [summary, LandmarkRefresh()], "default": []}.get(
        order, [LandmarkRefresh(), summary]
    )
    run = trainer(*callbacks, enable_model_summary=True, max_steps=1)
    run.fit(model, pairs())
    assert run.logger.steps() == [0]


def test_refusals():
    with pytest.raises(TypeError, match=r"dicts with keys \['pixels'.*inputs="):
        trainer(LandmarkRefresh()).fit(FromDicts(), Module())
    with pytest.raises(ValueError, match="weight averaging"):
        trainer(LandmarkRefresh(), pl.callbacks.StochasticWeightAveraging(0.1)).fit(Net(), loader())

    class DeepSpeedStrategy(pl.strategies.SingleDeviceStrategy):
        pass

    with pytest.raises(ValueError, match="cannot serve DeepSpeedStrategy"):
        trainer(LandmarkRefresh(), strategy=DeepSpeedStrategy()).fit(Net(), loader())
    model = Net()
    model.spare = copy.deepcopy(model.layer)
    with pytest.warns(UserWarning, match=r"never called \['spare'\]"):
        trainer(LandmarkRefresh(None)).fit(model, loader())


@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="came with Lightning 2.6")
def test_averaged_weights_keep_a_matching_pair():
    with pytest.raises(ValueError, match="weight averaging"):
        trainer(LandmarkRefresh(), pl.callbacks.WeightAveraging()).fit(Net(), loader())
    model = Net(learn_landmarks=True)
    model.layer.fit(model.encoder(X))
    average = torch.optim.swa_utils.get_ema_avg_fn(0.7)
    trainer(pl.callbacks.WeightAveraging(avg_fn=average)).fit(model, loader())
    layer = model.layer
    with torch.no_grad():
        features = layer(layer.landmarks)
    assert layer.rank == 12
    close(features @ features.T, layer.kernel(layer.landmarks, layer.landmarks), 1e-5)


@pytest.mark.parametrize("fails", [False, True])
def test_a_trainer_that_never_read_its_data_can_be_given_other_data(fails):
    run, model = trainer(LandmarkRefresh(), max_epochs=1, limit_train_batches=0), Net()
    if fails:
        with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
            run.fit(model, DataLoader(torch.zeros(9, 5)))
    else:
        run.fit(model, loader(48))
    run.limit_train_batches = 1.0
    run.fit(model, loader())
    assert model.seen == list(range(96))


def test_each_layer_may_have_a_callback_of_its_own():
    run = trainer(LandmarkRefresh(None, layers="encoder"), LandmarkRefresh(layers="layer"))
    run.fit(Net(NystromFeatures(6, 6)), loader())
    assert run.logger.steps("landmarks/encoder.1/rank") == [0]
    assert run.logger.steps() == [0, 4, 8]
