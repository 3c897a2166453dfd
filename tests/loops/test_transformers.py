"""`LandmarkRefreshCallback` under the real `Trainer`, and `refresh_landmarks` under PEFT."""

import subprocess
import warnings

import peft
import pytest
import torch
import transformers

from torch_oasis import KernelHead, NoveltyScore, NystromFeatures, refresh_landmarks
from torch_oasis.transformers import LandmarkRefreshCallback

pytestmark = pytest.mark.filterwarnings("ignore:Could not find a config file")

IDS = torch.randint(3, 20, (64, 6), generator=torch.Generator().manual_seed(0))
IDS[:, 0] = LABELS = torch.arange(64) % 3
ROWS = [{"input_ids": ids, "labels": label} for ids, label in zip(IDS, LABELS, strict=True)]


class Classifier(transformers.BertForSequenceClassification):
    def __init__(self, config):
        super().__init__(config)
        self.classifier = KernelHead(8, 3, 12, learn_landmarks=True)


class Scored(Classifier):
    """It scores what its head is given."""

    def __init__(self, config):
        super().__init__(config)
        self.novelty = NoveltyScore(8, 8)
        self.bert.pooler.register_forward_hook(self.watch)

    def watch(self, module, inputs, output):
        self.scores = self.novelty(output)


def classifier(kind=Classifier):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "vocab_size": 20, "num_labels": 3}
    config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=1, **sizes)
    return kind(config).eval()  # as `from_pretrained` returns it


def with_lora(model, *saved):
    config = peft.LoraConfig(r=2, target_modules=["query", "value"], modules_to_save=list(saved))
    return peft.get_peft_model(model, config)


def train(model, *callbacks, resume=None, rows=ROWS, folder="run", **changes):
    """Three epochs of four steps."""
    settings = {
        "per_device_train_batch_size": 16,
        "learning_rate": 0.02,
        "use_cpu": True,
        "report_to": "none",
        "disable_tqdm": True,
        "save_strategy": "no",
        "logging_steps": 1,
    }
    arguments = transformers.TrainingArguments(folder, **settings | changes)
    trainer = transformers.Trainer(
        model, arguments, train_dataset=rows, eval_dataset=ROWS, callbacks=list(callbacks)
    )
    trainer.train(resume)
    return trainer


def logits(model):
    with torch.no_grad():
        return model.eval()(input_ids=IDS).logits


def steps(trainer, figure="rank"):
    """The steps before which a figure was measured. It is logged with the step's loss."""
    records = trainer.state.log_history
    return [each["step"] - 1 for each in records if any(key.endswith(figure) for key in each)]


@pytest.mark.parametrize(
    ("options", "changes", "expected"),
    [
        ({}, {}, [0, 4, 8]),
        ({"every_n_epochs": 2}, {}, [0, 8]),
        ({"every_n_epochs": None}, {}, [0]),
        ({"every_n_steps": 5}, {}, [0, 5, 10]),
        ({"every_n_steps": 2}, {"gradient_accumulation_steps": 3}, [0, 2, 4]),
        ({"min_drift": 0.5}, {"learning_rate": 0}, [0]),
    ],
)
def test_the_schedule(options, changes, expected):
    assert steps(train(classifier(), LandmarkRefreshCallback(**options), **changes)) == expected


def test_it_learns_with_evaluation_from_the_start_and_loads_again():
    model = classifier()
    options = {"eval_on_start": True, "eval_strategy": "epoch", "num_train_epochs": 5}
    trainer = train(model, LandmarkRefreshCallback(), **options)
    assert trainer.state.log_history[0]["eval_loss"] == pytest.approx(1.1, abs=0.1)
    assert (logits(model).argmax(1) == LABELS).float().mean() > 0.9
    model.save_pretrained("saved")
    assert torch.equal(logits(Classifier.from_pretrained("saved")), logits(model))


@pytest.mark.parametrize(
    ("options", "changes", "lora"),
    [
        ({}, {}, False),
        ({}, {"eval_strategy": "steps", "eval_steps": 2}, True),
        ({"every_n_steps": 1, "min_drift": 0.1}, {}, False),
        (
            {"every_n_steps": 3, "inputs": lambda model, batch: model(batch["input_ids"].flip(1))},
            {"restore_callback_states_from_checkpoint": True},
            False,
        ),
    ],
)
def test_a_resumed_run_equals_one_that_never_stopped(options, changes, lora):
    def run(resume=None, **saving):
        model = with_lora(classifier(), "classifier") if lora else classifier()
        callback = LandmarkRefreshCallback(max_samples=32, **options)
        trainer = train(model, callback, resume=resume, **changes, **saving)
        return logits(model), steps(trainer)

    whole, refreshes = run(save_strategy="steps", save_steps=1)
    assert len(refreshes) > 2
    for step in (3, 4, 6):  # an epoch ends at 4
        resumed, again = run(f"run/checkpoint-{step}")
        assert torch.equal(resumed, whole)
        assert again == refreshes


def test_a_callback_can_serve_a_second_run():
    callback = LandmarkRefreshCallback()
    assert [steps(train(classifier(), callback)) for _ in range(2)] == [[0, 4, 8]] * 2


def test_a_stream_of_rows():
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(ROWS)

    callback = LandmarkRefreshCallback(every_n_steps=3)
    assert steps(train(classifier(), callback, rows=Stream(), max_steps=7)) == [0, 3, 6]


def test_a_lora_adapter_keeps_the_head():
    model = with_lora(classifier(), "classifier")
    train(model, LandmarkRefreshCallback())
    model.save_pretrained("adapter")
    assert torch.equal(
        logits(peft.PeftModel.from_pretrained(classifier(), "adapter")), logits(model)
    )


@pytest.mark.parametrize("lora", [False, True])
def test_a_score_fits_the_weights_of_every_checkpoint(lora):
    def build():
        return (
            with_lora(classifier(Scored), "classifier", "novelty") if lora else classifier(Scored)
        )

    def load(path):
        if lora:
            return peft.PeftModel.from_pretrained(classifier(Scored), path)
        return Scored.from_pretrained(path)

    model = build()
    train(model, LandmarkRefreshCallback(), save_strategy="epoch", max_steps=10)
    for each in (load("run/checkpoint-4"), load("run/checkpoint-10"), model):
        logits(each)
        assert (each.scores - 1).abs().min() < 1e-4  # the row that set the threshold has not moved


def test_only_the_copy_that_peft_runs_is_fitted():
    model, runs = with_lora(classifier(), "classifier"), []
    model.register_forward_pre_hook(lambda *_: runs.append(1))
    for count in (1, 2):
        with warnings.catch_warnings(action="error"):
            (name,) = refresh_landmarks(model, [{"input_ids": IDS}])
        assert name.endswith("classifier.modules_to_save.default")
        assert len(runs) == count


def test_a_layer_that_the_adapter_would_lose_is_pointed_out():
    base = classifier(transformers.BertForSequenceClassification)
    base.dropout = NystromFeatures(8, 8).fit(torch.randn(50, 8))  # just ahead of the classifier
    with pytest.warns(UserWarning, match=r"\['base_model.model.dropout'\].*modules_to_save"):
        refresh_landmarks(with_lora(base, "classifier"), [{"input_ids": IDS}])


def test_two_ranks_stay_equal_and_resume():
    from ranks import torchrun  # the ranks run this file, and cannot import it

    subprocess.run([*torchrun(2), __file__], check=True, timeout=300)
    first, second = (torch.load(f"rank{rank}.pt") for rank in range(2))
    assert first["refreshes"] == [0, 4, 8]
    assert first["indices"].max() >= 32  # some of the landmarks are the second rank's rows
    for outcome in (first["resumed"], second["whole"], second["resumed"]):
        assert torch.equal(outcome, first["whole"])


def on_each_rank():
    def run(**options):
        model = with_lora(classifier(), "classifier")
        settings = {"per_device_train_batch_size": 8, "ddp_find_unused_parameters": False}
        return model, train(model, LandmarkRefreshCallback(), **settings, **options)

    model, trainer = run(save_strategy="steps", save_steps=6)
    outcome = {
        "whole": logits(model),
        "resumed": logits(run(resume="run/checkpoint-6")[0]),
        "refreshes": steps(trainer),
        "indices": model.classifier.layer.indices,
    }
    torch.save(outcome, f"rank{trainer.args.process_index}.pt")
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    on_each_rank()
