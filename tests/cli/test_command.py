import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from oracles import close, normal
from ranks import torchrun
from sklearn.datasets import dump_svmlight_file

from torch_oasis import NystromFeatures, __version__, _native, select_landmarks
from torch_oasis.lightning import KernelClassifier

X = normal(200, 3).numpy()
CONFIGS = Path(__file__).parents[2] / "configs"
ALONE = [sys.executable, "-m", "torch_oasis"]


def test_select_and_transform(run):
    np.save("a.npy", X[:50])
    np.save("b.npy", X[50:])
    summary = json.loads(
        run("select a.npy b.npy --num-landmarks 20 --out m.pt --json --indices --plot p.png").out
    )
    expected = select_landmarks(X, 20)
    assert summary["indices"] == expected.indices.tolist()
    assert summary["max_residual"] == pytest.approx(float(expected.max_residuals[-1]))
    close(NystromFeatures.load("m.pt")(X), expected.features(X))
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    NystromFeatures(3, 20).fit(X).save("python.pt")
    for model in ("m.pt", "python.pt"):
        run(f"transform {model} b.npy --out f.npy")
        close(np.load("f.npy"), expected.features(X[50:]))
    assert not Path("m.pt.checkpoint").exists()


def test_preparation_is_remembered_and_matched_by_name(run):
    frame = pd.DataFrame(X * [1, 100, 0.1], columns=list("abc"))
    frame["kind"], frame["y"] = np.resize(["7", "x", "z"], 200), np.where(X[:, 0] > 0, "yes", "no")
    frame.loc[3, "b"] = np.nan
    frame.to_csv("train.csv", index=False)
    flags = "--target y --method supervised --standardize --missing impute --text encode"
    assert "'b' are filled" in run(f"select train.csv --num-landmarks 20 --out m.pt {flags}").err
    rows = pd.get_dummies(frame.drop(columns="y"), dtype=float)
    rows = rows.fillna(rows.mean())
    rows = (rows - rows.mean()) / rows.std(ddof=0)
    expected = select_landmarks(rows, 20, method="supervised", targets=X[:, 0] > 0).features(rows)
    frame[["kind", "c", "b", "a"]][::3].assign(other="text").to_csv(
        "new.tsv", sep="\t", index=False
    )
    run("transform m.pt new.tsv --out f.npy")
    close(np.load("f.npy"), expected[::3])
    frame[["a", "b"]].to_parquet("short.parquet")
    assert "lacks the column 'c', 'kind'" in run("transform m.pt short.parquet --out f.npy", 1).err
    with pytest.warns(UserWarning, match="expects prepared rows"):
        NystromFeatures.load("m.pt")


def test_row_numbers_count_dropped_rows(run):
    spoilt = X.copy()
    spoilt[::4, 1] = np.nan
    np.save("x.npy", spoilt)
    result = run(
        "select x.npy --num-landmarks 9 --out m.pt --columns 1-2 --missing drop --json --indices"
    )
    assert "50 of 200 rows are dropped" in result.err
    close(
        X[json.loads(result.out)["indices"], 1:],
        select_landmarks(X[np.arange(200) % 4 > 0, 1:], 9).landmarks,
    )


def test_libsvm_files_of_unequal_width(run):
    rows = np.maximum(X, 0)
    dump_svmlight_file(rows, X[:, 0] > 0, "train.svm", zero_based=False)
    Path("new.svm").write_text("1 2:0.5\n")
    run("select train.svm --num-landmarks 9 --out m.pt")
    run("transform m.pt new.svm --out f.npy")
    close(np.load("f.npy"), select_landmarks(rows, 9).features([[0, 0.5, 0]]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("select absent.npy", "absent.npy: No such file"),
        ("select t.csv", "text in column 'kind'; pass --text"),
        ("select t.csv --text drop --columns a", "line 3, column 'a', is missing"),
        ("select t.csv --columns b", "line 4, column 'b', has the text 'oops'"),
        ("select t.csv --target z", "no column 'z'"),
        ("select x.npy t.csv", "differ in the columns"),
        ("select x.npy --method supervised", "--target"),
        ("select x.npy --kernel linear --bandwidth 2", "no bandwidth"),
        ("select x.npy --memory-limit 1kB", "limit is 1 kB"),
        ("select x.npy --num-landmarks 0", "at least 1"),
        ("select x.npy --out x.npy", "already an input"),
        ("select x.npy --out nowhere/m.pt", "Cannot write"),
        ("select x.npy --plot p.doc", "picture format"),
        ("transform t.csv x.npy", "not a saved NystromFeatures"),
    ],
)
def test_a_users_error_is_one_line_and_loses_nothing(run, line, message):
    np.save("x.npy", X)
    Path("t.csv").write_text("a,b,kind\n1,2,F\n?,3,M\n4,oops,F\n")
    Path("out").write_text("earlier")
    command, rest = line.split(" ", 1)
    error = run(f"{command} --out out {'--num-landmarks 5' * (command == 'select')} {rest}", 1).err
    assert error.startswith("error: ")
    assert error.count("\n") == 1
    assert message in error
    assert Path("out").read_text() == "earlier"


def test_help_version_and_demo(run):
    assert "examples:" in run("select --help").out
    assert run("--version").out.splitlines() == [f"torch-oasis {__version__}", _native.describe()]
    assert run("select --nonsense", 2).err.count("\n") == 1
    table = {line.split()[0]: line.split()[1:] for line in run("demo").out.splitlines()[3:7]}
    assert float(table["oasis"][1]) < float(table["uniform"][1])
    assert float(table["oasis"][2].rstrip("%")) > 95


def interrupted(arguments, how):
    with subprocess.Popen(
        [*ALONE, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        # A job in a shell's background hands down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not Path("m.pt.checkpoint").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(how)
        return process.communicate()[1], process.returncode


@pytest.mark.parametrize(
    ("method", "how", "ranks"), [("oasis", signal.SIGKILL, 3), ("trace", signal.SIGINT, 2)]
)
def test_kill_and_resume_under_torchrun(run, method, how, ranks):
    x = normal(60_000, 4).numpy()
    np.save("a.npy", x[:1000])
    np.save("b.npy", x[1000:])
    Path("m.pt").write_text("earlier")
    line = f"select a.npy b.npy --num-landmarks 300 --method {method} --out m.pt --json --indices"
    error, status = interrupted(line.split(), how)
    assert (status, "Traceback" in error) == (130 if how == signal.SIGINT else -how, False)
    assert Path("m.pt").read_text() == "earlier"
    assert "with other seed" in run(f"{line} --seed 1", 1).err
    assert "with other data" in run(line.replace("a.npy b.npy", "b.npy a.npy"), 1).err
    done = subprocess.run(
        [*torchrun(ranks), *ALONE[1:], *line.split()], capture_output=True, text=True, timeout=120
    )
    assert "Resuming from" in done.stderr
    assert (
        json.loads(done.stdout)["indices"]
        == select_landmarks(x, 300, method=method).indices.tolist()
    )
    assert NystromFeatures.load("m.pt").indices.tolist() == json.loads(done.stdout)["indices"]


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_configs_run_as_shipped(config):
    done = subprocess.run(
        [*ALONE, "fit", "--config", config], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.rpartition("val_accuracy")[2].split()[0]) > 0.93


def test_fit_on_own_arrays(run, monkeypatch):
    monkeypatch.setattr("os.environ", os.environ.copy())  # Lightning records its seed there
    np.savez("own.npz", x=X, y=np.where(X[:, 0] > 0, 7, 3))
    output = run(f"fit --config {CONFIGS / 'deep.yaml'} --data.path own.npz").out
    model = KernelClassifier.load_from_checkpoint(output.split()[-1], weights_only=True)
    assert (model(torch.tensor(X)).argmax(1).numpy() == (X[:, 0] > 0)).mean() > 0.9


def features_of(run, file, flags=""):
    run(f"transform m.pt {file} --out f.npy {flags}")
    return np.load("f.npy")


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_rows_for_a_model_from_elsewhere(run, zero_based):
    dump_svmlight_file(X, X[:, 0], "rows.svm", zero_based=zero_based)
    expected = NystromFeatures(3, 8).fit(X)
    expected.save("m.pt")
    close(features_of(run, "rows.svm"), expected(X))
    pd.DataFrame(X, columns=list("abc")).to_csv("t.csv", index=False)
    run("select t.csv --num-landmarks 8 --out m.pt")
    close(features_of(run, "rows.svm"), expected(X))
    dump_svmlight_file(np.tile(X, 2), X[:, 0], "wide.svm", zero_based=zero_based)
    assert "takes 3 columns" in run("transform m.pt wide.svm --out f.npy", 1).err


def test_spelling_is_remembered(run):
    Path("t.csv").write_text("a;b\n1.200;3\n2.500;-999,0\n1.800,5;5\n")
    Path("same.csv").write_text("a;b\n1.200;3\n2.500;-999\n")
    Path("points.csv").write_text("a,b\n1200.0,3\n2500.0,4\n")
    run("select t.csv --decimal , --na -999 --missing impute --num-landmarks 3 --out m.pt")
    expected = NystromFeatures.load("m.pt")(np.array([[1200.0, 3], [2500, 4]]))
    close(features_of(run, "same.csv"), expected)
    close(features_of(run, "points.csv"), expected)


def test_standardize_leaves_a_constant_column_alone(run):
    frame = pd.DataFrame(X[:60], columns=list("abc")).assign(k=0.1)
    frame.assign(k=0.1001).to_csv("near.csv", index=False)
    frame.loc[3, "k"] = np.nan
    frame.to_csv("t.csv", index=False)
    run("select t.csv --missing impute --standardize --num-landmarks 8 --out m.pt")
    close(features_of(run, "near.csv"), features_of(run, "t.csv"), 1e-6)


def test_sparse_rows_for_a_model_that_imputes(run):
    np.save("t.npy", X)
    scipy.sparse.save_npz("t.npz", scipy.sparse.csr_matrix(X))
    run("select t.npy --missing impute --num-landmarks 8 --out m.pt")
    close(features_of(run, "t.npz"), features_of(run, "t.npy"))


def test_a_target_range_and_an_unfitted_model_are_refused(run):
    np.save("t.npy", X)
    assert "2 columns" in run("select t.npy --target 1-2 --num-landmarks 8 --out m.pt", 1).err
    NystromFeatures(3, 8).save("m.pt")
    assert "unfitted" in run("transform m.pt t.npy --out f.npy", 1).err
