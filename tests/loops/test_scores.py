"""A `NoveltyScore` inside a model, under `refresh_landmarks` and Lightning."""

import pytest
import pytorch_lightning as pl
import torch
from oracles import close
from torch import nn
from training import Launched, Net, dataset, loader, trainer

from torch_oasis import NoveltyScore, refresh_landmarks
from torch_oasis.lightning import LandmarkRefresh

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|logging interval|no `val_d)"
)

X = dataset().tensors[0]


class Scored(Net):
    """The score is called ahead of the layer, and under a norm and dropout."""

    def __init__(self):
        super().__init__(nn.BatchNorm1d(6), nn.Dropout(0.2))
        self.novelty = NoveltyScore(6, 8)
        self.validated = []

    def forward(self, x):
        h = self.encoder(x)
        self.novelty(h)
        return self.head(self.layer(h))

    def on_validation_start(self):
        self.validated.append(self.score_is_current())

    @torch.no_grad()
    def score_is_current(self, x=X):
        """Whether it is what a fit would give on the embeddings of eval mode."""
        was_training = self.training
        h = self.eval().encoder(x)
        self.train(was_training)
        return torch.allclose(self.novelty(h), NoveltyScore(6, 8).fit(h)(h), atol=1e-3)


def test_a_score_changes_nothing_about_training():
    plain = Net(nn.BatchNorm1d(6), nn.Dropout(0.2))
    trainer(LandmarkRefresh()).fit(plain, loader(shuffle=True))
    state = torch.get_rng_state()
    scored = Scored()
    trainer(LandmarkRefresh()).fit(scored, loader(shuffle=True))
    assert torch.equal(torch.get_rng_state(), state)
    for name, expected in plain.state_dict().items():
        assert torch.equal(scored.state_dict()[name], expected)


def test_a_frozen_model_gets_a_new_score_and_nothing_else():
    model = Scored()
    assert list(refresh_landmarks(model, loader())) == ["layer", "novelty"]
    assert model.score_is_current()
    assert list(refresh_landmarks(model.requires_grad_(False), [X + 1])) == ["novelty"]
    assert model.score_is_current(X + 1)


def test_validation_and_checkpoints_see_a_current_score():
    model = Scored()
    checkpoint = pl.callbacks.ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    run = trainer(checkpoint, LandmarkRefresh(), enable_checkpointing=True)
    run.fit(model, loader(), loader())
    assert model.validated == [True] * 4
    assert run.logger.steps("landmarks/novelty/rank") == [0, 4, 8, 12]
    assert run.logger.steps() == [0, 4, 8]
    model.load_state_dict(torch.load("epoch=1.ckpt")["state_dict"])
    assert model.score_is_current()


class Stop(pl.Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True


@pytest.mark.parametrize(
    ("options", "settings", "others", "expected"),
    [
        ({"every_n_epochs": None}, {}, [], [0, 12]),
        ({"every_n_epochs": None}, {}, [Stop()], [0, 4]),
        ({"every_n_steps": 5}, {}, [], [0, 5, 10, 12]),
        ({"every_n_steps": 2}, {"accumulate_grad_batches": 2}, [], [0, 2, 4, 6]),
        ({}, {"max_steps": 6}, [], [0, 4, 6]),
    ],
)
def test_the_score_is_current_however_training_ends(options, settings, others, expected):
    model = Scored()
    run = trainer(LandmarkRefresh(**options), *others, **settings)
    run.fit(model, loader())
    assert run.logger.steps("landmarks/novelty/rank") == expected
    assert model.score_is_current()


def test_a_score_that_has_not_drifted_is_left_alone():
    model = Scored()
    model.encoder = nn.Linear(4, 6).requires_grad_(False)
    run = trainer(LandmarkRefresh(min_drift=0.5))
    run.fit(model, loader())
    assert run.logger.steps("landmarks/novelty/rank") == [0]
    assert run.logger.steps("landmarks/novelty/fresh_residual") == [4, 8, 12]


def test_all_ranks_get_the_same_score(ranks):
    def body(rank, group):
        model = Scored()
        model.encoder = nn.Linear(4, 6)
        ddp = {"devices": 3, "strategy": "ddp", "plugins": [Launched()]}
        trainer(LandmarkRefresh(), **ddp).fit(model, loader())
        return model.score_is_current(), model.novelty.landmarks

    outcomes = ranks.run(3, body)
    for is_current, landmarks in outcomes:
        assert is_current
        close(landmarks, outcomes[0][1], 0)
