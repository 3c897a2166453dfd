"""One table gives the same landmarks in every format, and others are refused by name."""

import bz2
import gzip
import io
import json
import lzma
import os
import runpy
import shlex
import sys
import threading
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import safetensors.numpy
import scipy.io
import torch
from oracles import close, normal

from torch_oasis import NystromFeatures, select_landmarks

X = normal(60, 3).numpy().round(6)
FRAME = pd.DataFrame(X, columns=list("abc"))
CSV = FRAME.to_csv(index=False).encode()
MIXED = FRAME.assign(
    flag=X[:, 0] > 0,
    kind=np.resize(["None", "x, y", "é"], 60),
    day=pd.Timestamp("2024-01-20") + pd.to_timedelta(np.arange(60) * 12, "h"),
)


def landmarks(run, name, flags=""):
    run(f"select {name} --num-landmarks 12 --out m.pt {flags}")
    with warnings.catch_warnings(action="ignore"):  # that it expects prepared rows
        return NystromFeatures.load("m.pt").landmarks


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/t.csv", content)
        archive.writestr("__MACOSX/folder/._t.csv", b"\0")
    return file.getvalue()


def arrow_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}
TABLES = {
    "t.csv": lambda frame, path: frame.to_csv(path, index=False),
    "t.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "t.feather": lambda frame, path: frame.to_feather(path, chunksize=7),
    "t.arrow": arrow_stream,
    "t.jsonl": lambda f, path: f.to_json(path, orient="records", lines=True, date_format="iso"),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
NUMBERS = {
    **{
        f"t.csv.{k}": lambda p, pack=pack: Path(p).write_bytes(pack(CSV))
        for k, pack in PACKERS.items()
    },
    "t.safetensors": lambda path: safetensors.numpy.save_file({"rows": X}, path),
    "t.npy": lambda path: np.save(path, X),
    "lists.parquet": lambda path: pd.DataFrame({"e": list(X)}).to_parquet(path),
    "lists.jsonl": lambda path: Path(path).write_text(
        "\n".join(json.dumps({"a": row[0], "rest": row[1:]}) for row in X.tolist())
    ),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers_in_every_format(run, name):
    NUMBERS[name](name)
    Path(name).rename("unnamed")
    assert torch.equal(landmarks(run, "unnamed"), select_landmarks(X, 12).landmarks)


@pytest.mark.parametrize("name", TABLES)
def test_booleans_text_and_dates_in_every_format(run, name):
    TABLES[name](MIXED, name)
    days = (MIXED.day - pd.Timestamp(0)) / pd.Timedelta(days=1)
    rows = np.c_[X, MIXED.flag, pd.get_dummies(MIXED.kind), days].astype(float)
    rows = (rows - rows.mean(0)) / rows.std(0)
    close(landmarks(run, name, "--text encode --standardize"), select_landmarks(rows, 12).landmarks)


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.feather"])
def test_standard_input_and_pipes(run, name, monkeypatch):
    TABLES[name](FRAME, name)
    content, expected = gzip.compress(Path(name).read_bytes()), landmarks(run, name)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert torch.equal(landmarks(run, "-"), expected)
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[content], daemon=True).start()
    assert torch.equal(landmarks(run, "pipe"), expected)


@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_files_that_are_too_large_or_cut_short(run, kind):
    Path("large").write_bytes(PACKERS[kind](b"1,2\n" * 1_000_000))
    error = run("select large --num-landmarks 5 --out m.pt --memory-limit 2MB", 1).err
    assert "limit" in error and "2 MB" in error
    Path("short").write_bytes(PACKERS[kind](CSV)[:-30])
    assert "cut short" in run("select short --num-landmarks 5 --out m.pt", 1).err


def test_a_compressed_arrow_file_that_is_too_large(run):
    pd.DataFrame({"a": np.zeros(10**6)}).to_feather("t.feather")
    error = run("select t.feather --num-landmarks 5 --out m.pt --memory-limit 2MB", 1).err
    assert "expands past the memory limit" in error


def hdf5(path, values=X, **options):
    with h5py.File(path, "w", **options) as file:
        file["rows"] = values


def matlab_73(path):
    hdf5(path, X.T, userblock_size=512)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


ARFF = "% by hand\n@RELATION r\n" + "".join(f"@attribute {c} real\n" for c in "abc") + "@data\n"
FOREIGN = {
    "HDF5": hdf5,
    "MATLAB 7.3": matlab_73,
    ".mat": lambda path: scipy.io.savemat(path, {"rows": X}, appendmat=False),
    "ARFF": lambda path: Path(path).write_text(ARFF + FRAME.to_csv(index=False, header=False)),
    "not JSON Lines": lambda path: FRAME.to_json(path, orient="records"),
    "JSON, but": lambda path: FRAME.to_json(path),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_other_formats_get_a_line_that_converts_them(run, kind, monkeypatch):
    name = "it's $HOME.json" if "JSON" in kind else "it's $HOME"
    FOREIGN[kind](name)
    error = run(f"select {shlex.quote(name)} --num-landmarks 5 --out m.pt", 1).err
    assert kind in error
    _, _, program, argument = shlex.split(error.partition("convert it with: ")[2])
    Path("convert.py").write_text(program)
    monkeypatch.setattr(sys, "argv", ["-c", argument])
    runpy.run_path("convert.py")
    close(landmarks(run, next(Path().glob("converted.*"))), select_landmarks(X, 12).landmarks)


def test_a_sheet_with_a_title_and_a_margin(run):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in [[], ["Results"], [], list("abc"), *X.tolist(), [1, 2, "oops"]]:
        sheet.append([None, *row])
    book.save("t.xlsx")
    line = "select t.xlsx --num-landmarks 12 --out m.pt"
    assert "'Sheet', 'data'; choose one with --key" in run(line, 1).err
    assert "line 65, column 'c'" in run(f"{line} --key data", 1).err
    run(f"{line} --key data --na oops --missing drop")
    close(NystromFeatures.load("m.pt").landmarks, select_landmarks(X, 12).landmarks)


def test_a_sheet_with_numbers_typed_as_text(run):
    pd.DataFrame({"a": [1.234, 2.5], "b": ["1.200", "2,5"]}).to_excel("t.xlsx", index=False)
    assert sorted(landmarks(run, "t.xlsx")[:2].tolist()) == [[1.234, 1200], [2.5, 2.5]]


def test_json_lines_are_never_taken_for_csv(run):
    Path("t.txt").write_text('# rows\n{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n')
    assert "JSON" in run("select t.txt --text encode --num-landmarks 2 --out m.pt", 1).err


def test_transform_joins_several_files(run):
    expected = NystromFeatures(3, 8).fit(X)
    expected.save("m.pt")
    FRAME[:20].to_csv("a.csv", index=False)
    pd.DataFrame({"e": list(X[20:50])}).to_parquet("b.parquet")
    np.save("c.npy", X[50:])
    run("transform m.pt a.csv b.parquet c.npy --out f.npy")
    close(np.load("f.npy"), expected(X))


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
def test_text_in_an_arrow_file_from_polars(run, kind):
    frame = MIXED.drop(columns="day").assign(a=[np.nan, *X[1:, 0]])
    frame.to_csv("t.csv", index=False)
    pl.DataFrame(frame.to_dict("list")).cast({"kind": kind}).write_ipc("t.arrow")
    flags = "--text encode --missing drop"
    assert torch.equal(landmarks(run, "t.arrow", flags), landmarks(run, "t.csv", flags))


def test_json_objects_at_any_depth(run):
    rows = ({"a": a, "in": {"b": b, "in": {"c": c}}} for a, b, c in X.tolist())
    Path("t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    found = landmarks(run, "t.jsonl", "--columns a,in.b,in.in.c")
    assert torch.equal(found, select_landmarks(X, 12).landmarks)


@pytest.mark.parametrize("cell", [["a"], [[1.0]]])
def test_lists_of_anything_but_numbers_are_refused_by_name(run, cell):
    pd.DataFrame({"e": list(X.astype("f4")), "tags": [cell] * 60}).to_parquet("t.parquet")
    assert "column 'tags' holds list" in run("select t.parquet --num-landmarks 2 --out m.pt", 1).err


def test_intervals_are_refused(run):
    table = pa.table({"span": pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval())})
    with pa.ipc.new_file("t.arrow", table.schema) as writer:
        writer.write_table(table)
    assert "interval" in run("select t.arrow --text encode --num-landmarks 2 --out m.pt", 1).err
