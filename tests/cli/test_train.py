"""From a table to predictions in its own labels."""

import csv
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close, normal
from ranks import torchrun
from sklearn.datasets import dump_svmlight_file

from torch_oasis import KernelRidge, KernelRidgeClassifier, NystromFeatures
from torch_oasis._cli.recipe import Recipe, prepare
from torch_oasis._cli.task import looks_like_classes
from torch_oasis._runtime.comm import Comm
from torch_oasis._tables.files import Files
from torch_oasis._tables.table import Format

X = normal(160, 3).numpy()
FRAME = pd.DataFrame(X * [1, 1000, 0.01], columns=list("abc"))
SIDE = (X[:, 0] + X[:, 2] > 0).astype(int)
TRAIN, TEST = slice(100), slice(100, None)
TESTS = Path(__file__).parents[1]


def cells(path="p.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_classes_from_unscaled_columns_in_any_order(run):
    frame = FRAME.assign(kind=np.resize(["u", "v"], 160), y=np.array(["no", "yes"])[SIDE])
    frame[TRAIN].to_csv("t.csv", index=False)
    summary = json.loads(run("train t.csv --target y --text encode --out m.pt --json").out)
    assert (summary["task"], summary["classes"]) == ("classification", 2)
    assert summary["held_out_accuracy"] > 0.85
    new = frame[TEST][["kind", "c", "b", "a"]]
    pd.concat([new, new[:1].assign(a=50, c=-1)]).to_parquet("new.parquet")
    run("predict m.pt new.parquet --probabilities --novelty --out p.csv")
    found = pd.read_csv("p.csv")
    assert list(found) == ["y", "probability_no", "probability_yes", "novelty"]
    assert (found.y[:-1] == frame.y[TEST].to_numpy()).mean() > 0.85
    assert ((found.probability_yes > 0.5) == (found.y == "yes")).all()
    close(found.probability_no + found.probability_yes, np.ones(61))
    assert found.novelty.argmax() == 60
    assert "pass --probabilities" in run("predict m.pt t.csv --std --out p.csv", 1).err


def test_values_with_error_bars_and_a_row_for_each_row(run):
    y = 1.7e9 + X[:, 0] + 0.1 * np.random.default_rng(1).standard_normal(160)
    FRAME.assign(y=y)[TRAIN].to_csv("t.csv", index=False)
    assert "held out r2" in run("train t.csv --target y --out m.pt").out
    new = FRAME[TEST].copy()
    new.iloc[3], new.iloc[[0, 59], 1] = np.nan, np.nan
    new.to_csv("new.csv", index=False)
    line = "predict m.pt new.csv --std --out p.csv"
    assert "line 2, column 'b', is missing" in run(f"{line} --missing error", 1).err
    run(f"{line} --missing drop")
    found = pd.read_csv("p.csv")
    assert np.flatnonzero(found.y.isna()).tolist() == [0, 3, 59]
    assert 0.6 < ((found.y - y[TEST]) / found["std"]).std() < 1.5
    run(f"{line} --missing impute")
    assert abs(pd.read_csv("p.csv").y[59] - y[-1]) < 0.5


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (["007", "+1"], None),
        (["TRUE", "FALSE"], None),
        (["9007199254740992", "9007199254740993"], None),
        (["-", "+"], None),
        (["=1+1", "@a\r=b"], ["'=1+1", "'@a\r=b"]),
    ],
)
def test_labels_come_back_as_they_were_and_stay_text(run, labels, written):
    side = (X[:30, 0] > 0).astype(int)
    frame = pd.DataFrame({"a": X[:30, 0] + 9 * side, "=y": np.array(labels)[side]})
    frame.to_csv("t.csv", index=False, quoting=csv.QUOTE_ALL)
    run("train t.csv --target =y --out m.pt")
    run("predict m.pt t.csv --out p.csv")
    assert cells() == [["'=y"], *([(written or labels)[each]] for each in side)]


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (np.resize([3, 5, 9], 300), True),
        (np.resize(np.arange(26), 300), True),
        (np.resize(np.arange(18, 70), 300), False),
        (np.arange(12), False),
        (np.resize([0.5, 1], 300), False),
    ],
)
def test_classes_are_told_from_values(y, classes):
    np.savez("t.npz", x=np.zeros((len(y), 2)), y=y)
    files = Files([Path("t.npz")], Format(), 1 << 30)
    target = prepare(files, Recipe(), Comm(), needs_target=True).target
    assert looks_like_classes(target) == classes


def test_libsvm_and_a_task_that_is_given(run):
    dump_svmlight_file(X[TRAIN], 2 * SIDE[TRAIN] - 1, "t.svm", zero_based=False)
    dump_svmlight_file(X[TEST], SIDE[TEST], "new.svm", zero_based=False)
    run("train t.svm --task regression --out m.pt")
    run("predict m.pt new.svm --out p.csv")
    found = pd.read_csv("p.csv").label
    assert found.nunique() == 60
    assert ((found > 0) == SIDE[TEST]).mean() > 0.85


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train t.csv", "--target"),
        ("train t.csv --target id --columns a", "differs in nearly every row"),
        ("train t.csv --target one --columns a", "one class"),
        ("train t.csv --target id --columns a --task regression", "is text"),
        (
            "train t.csv --target gap --columns a --missing error",
            "line 2 has no value for the target",
        ),
        ("predict layer.pt t.csv", "use transform"),
        ("transform ridge.pt t.csv", "use predict"),
        ("predict t.csv layer.pt", "name the model first"),
        ("transform t.csv layer.pt", "name the model first"),
        ("predict t.csv t.csv", "not a model from train"),
    ],
)
def test_refusals(run, line, message):
    ids, gap = [f"u{i}" for i in range(160)], [None, *SIDE[1:]]
    FRAME.assign(id=ids, one=1, gap=gap).to_csv("t.csv", index=False)
    NystromFeatures(3, 4).save("layer.pt")
    KernelRidge(NystromFeatures(3, 4)).save("ridge.pt")
    assert message in run(f"{line} --out out", 1).err
    assert not Path("out").exists()


def test_models_from_python_match_their_columns_by_name(run):
    frame = pd.DataFrame(X, columns=list("abc"))
    frame[["c", "a", "b"]].to_csv("t.csv", index=False)
    for cls, y in ((KernelRidge, X[:, 0]), (KernelRidgeClassifier, 4 * SIDE + 3)):
        model = cls(NystromFeatures(3, 20)).fit(frame, y)
        model.save("m.pt")
        run("predict m.pt t.csv --out p.csv")
        close(pd.read_csv("p.csv").prediction, model.predict(frame))
    model.layer.save("layer.pt")
    run("transform layer.pt t.csv --out f.npy")
    close(np.load("f.npy"), model.layer(frame))


def test_an_output_named_for_another_format_gets_a_note(run):
    np.save("x.npy", X)
    model = KernelRidge(NystromFeatures(3, 4)).fit(X, X[:, 0])
    model.save("m.pt")
    model.layer.save("layer.pt")
    assert "written as a .csv file" in run("predict m.pt x.npy --out p.parquet").err
    assert "written as a .csv file" in run("predict m.pt x.npy --out -").err
    assert "written as a .npy file" in run("transform layer.pt x.npy --out f.csv").err
    assert "written as" not in run("predict m.pt x.npy --out p.CSV").err


def test_train_under_torchrun_as_alone(run):
    frame = FRAME.assign(y=np.array(["no", "yes"])[SIDE], kind=np.repeat(["u", "v"], 80))
    frame.loc[5, "a"], frame.loc[150, "y"] = np.nan, None
    frame.sort_values("y").to_parquet("t.parquet", row_group_size=30)  # no rank sees every class
    line = "train t.parquet --target y --text encode --missing impute --json"
    command = [*torchrun(2), "-m", "torch_oasis", *line.split(), "--out", "ranks.pt"]
    summary = json.loads(subprocess.check_output(command, timeout=200))
    assert summary["rows"] == json.loads(run(f"{line} --out alone.pt").out)["rows"] == 159
    for name in ("alone", "ranks"):
        run(f"predict {name}.pt t.parquet --probabilities --out {name}.csv")
    close(*(pd.read_csv(f"{name}.csv").probability_yes for name in ("alone", "ranks")), 1e-6)


def test_fit_keeps_its_preparation_and_labels(run, monkeypatch):
    monkeypatch.setattr("os.environ", os.environ.copy())  # Lightning records its seed there
    frame = FRAME.assign(y=SIDE + 1)
    frame.loc[0, "b"] = -999
    frame[TRAIN].to_csv("t.csv", index=False)
    frame[TEST][["c", "b", "a"]].to_csv("new.csv", index=False)
    line = "fit --model torch_oasis.lightning.KernelClassifier --model.num_landmarks 30"
    line += " --trainer.max_epochs 15 --data.path t.csv --data.na+ -999"
    assert "pass --data.missing impute" in run(line, 1).err
    line += " --data.missing impute --data.standardize true"
    checkpoint = run(line).out.split()[-1]
    run(f"predict {checkpoint} new.csv --probabilities --novelty --out p.csv")
    found = pd.read_csv("p.csv")
    assert list(found) == ["y", "probability_1", "probability_2", "novelty"]
    assert (found.y == SIDE[TEST] + 1).mean() > 0.85
    frame.assign(y=SIDE).to_csv("t.csv", index=False)
    assert "the same labels" in run(f"{line} --ckpt_path {checkpoint}", 1).err


def test_a_checkpoint_of_the_first_release_predicts_class_numbers(run):
    folder = TESTS / "fixtures" / "v1"
    expected = torch.load(folder / "expected.pt", weights_only=True)
    np.save("x.npy", expected["x"])
    assert "numbered from 0" in run(f"predict {folder}/classifier.ckpt x.npy --out p.csv").err
    assert (
        pd.read_csv("p.csv").prediction.tolist() == expected["classifier.ckpt"].argmax(1).tolist()
    )
