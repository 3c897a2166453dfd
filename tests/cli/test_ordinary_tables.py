"""`train` needs no flag for a table with text, dates, gaps and identifiers."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import r2_score


def table(noise=0.1):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(600, 2)).T
    return pd.DataFrame({"a": a, "b": b, "y": a + b + noise * random.normal(size=600)}).round(3)


def trained(run, frame, flags=""):
    """The summary and the notes."""
    frame.to_csv("t.csv", index=False)
    printed = run(f"train t.csv --target y --out m.pt --json {flags}")
    return json.loads(printed.out), printed.err


def real_r2(run, frame):
    frame.drop(columns="y").to_csv("new.csv", index=False)
    run("predict m.pt new.csv --out p.csv")
    return r2_score(frame.y, pd.read_csv("p.csv").y)


def cells(path="p.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_text_dates_gaps_and_identifiers(run):
    number = np.arange(600)
    frame = table().assign(
        name=[f"user {i}" for i in number],
        children=np.resize(["0", "1", "2", "3+"], 600),
        ticket=[f"A/5 {21171 + i}" if i % 4 == 0 else str(110037 + i) for i in number],
        colour=np.resize(["red", "blue", "red"], 600),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(number * 11 % 90, "D"),
        comment=None,
    )
    frame["y"] += 2 * (frame.colour == "red")
    frame.loc[[3, 300], "a"] = np.nan
    summary, notes = trained(run, frame[:100])
    assert summary["numbers"] == ["a", "b"]
    assert summary["categories"] == ["children", "colour"]
    assert (summary["dates"], summary["gaps"]) == (["day"], ["a"])
    assert summary["left_out"] == ["name", "ticket", "comment"]
    assert "'children' has '3+' among numbers" in notes
    assert real_r2(run, frame[100:].assign(comment="late").drop(columns="name")) > 0.95
    summary, _ = trained(run, frame[:100], "--text drop --missing drop --columns a,b,ticket,day")
    assert (summary["rows"], summary["left_out"]) == (99, ["ticket", "day"])


@pytest.mark.parametrize("slips", [["1.2.3"], ["n.d."] * 5, ["<0.1", "<0.2", "3 kg"]])
def test_text_among_measurements_is_pointed_out(run, slips):
    frame = table()[:100].astype(str)
    frame.loc[7 : 6 + len(slips), "b"] = slips
    frame.to_csv("t.csv", index=False)
    error = run("train t.csv --target y --out m.pt", 1).err
    assert f"line 9, column 'b', has the text {slips[0]!r}" in error


def test_a_counter_is_left_out_unless_it_is_asked_for(run):
    frame = table(1)
    frame = pd.concat([frame[:100].sort_values("y"), frame[100:]]).assign(id=range(1, 601))
    summary, notes = trained(run, frame[:100])
    assert summary["left_out"] == ["id"]
    assert "'id' only numbers the rows" in notes
    assert real_r2(run, frame[100:]) > 0.55
    assert trained(run, frame[:20], "--columns a,id")[0]["numbers"] == ["a", "id"]
    summary, notes = trained(run, frame[:20].rename(columns={"id": "week"}))
    assert "week" in summary["numbers"]
    assert "'week' counts the rows" in notes


def test_labels(run):
    frame = table()[:100]
    frame = frame.assign(y=np.where(frame.y > 0, "high", "low"))
    assert "label" not in trained(run, frame[:30])[1]
    frame.loc[0, "y"] = "high."
    assert "the label 'high.'" in trained(run, frame)[1]
    frame[:20].assign(y=np.resize(["1", "x", "z", "w"], 20)).to_csv("one.csv", index=False)
    frame[20:40].assign(y=np.resize(["1.0", "x", "z", "w"], 20)).to_csv("two.csv", index=False)
    assert json.loads(run("train one.csv two.csv --target y --out m.pt --json").out)["classes"] == 4


def test_kept_columns_are_as_they_were_spelt_and_stay_text(run, monkeypatch):
    trained(run, table()[:30], "--na=-9")
    ids = ["007", "1.50", "NA", "", " x ", "=1+1", "-9", "-1,5", "+A1", "1e3", "a\nb", "9" * 20]
    new = pd.DataFrame({"id": ids, "a": "1.0", "b": ["-9"] + ["2"] * 11, "y": "true"})
    new.to_csv("new.csv", index=False)
    loads = []
    load = torch.load
    monkeypatch.setattr(torch, "load", lambda *a, **k: loads.append(a) or load(*a, **k))
    run("predict m.pt new.csv --keep id,a,y --missing drop --out p.csv")
    assert len(loads) == 1
    header, *rows = cells()
    assert header == ["id", "a", "y (2)", "y"]
    safe = [f"'{each}" if each in ("=1+1", "+A1") else each for each in ids]
    assert [row[:3] for row in rows] == [[each, "1.0", "true"] for each in safe]
    assert [bool(row[3]) for row in rows] == [False] + [True] * 11
    assert "no column 'z'" in run("predict m.pt new.csv --keep z --out p.csv", 1).err
    typed = pd.DataFrame({"id": pd.array([2**62 + 1, None]), "a": np.float32(0.1), "b": 1})
    typed.to_parquet("new.parquet")
    Path("new.jsonl").write_text('{"id": "2024-01-31", "a": 0.5, "b": 1}\n')
    run("predict m.pt new.parquet new.jsonl --keep id,a --out p.csv")
    expected = [[str(2**62 + 1), "0.1"], ["", "0.1"], ["2024-01-31", "0.5"]]
    assert [row[:2] for row in cells()[1:]] == expected


def test_groups_are_left_out_together_and_are_no_feature(run):
    subjects = table(noise=0.7)
    visits = subjects[:60].rename_axis("who").reset_index().loc[np.repeat(np.arange(60), 5)]
    visits[["a", "b", "y"]] += np.random.default_rng(1).normal(0, [0.01, 0.01, 0.05], (300, 3))
    visits["who"] = [str(10**18 + each) for each in visits.who]  # a float would join them
    summary, _ = trained(run, visits, "--groups who")
    assert summary["numbers"] == ["a", "b"]
    assert summary["held_out_r2"] == pytest.approx(real_r2(run, subjects[60:]), abs=0.12)
    assert trained(run, visits, "--columns a,b")[0]["held_out_r2"] > 0.95
    visits.iloc[7, 0] = None
    visits.to_csv("t.csv", index=False)
    error = run("train t.csv --target y --out m.pt --groups who", 1).err
    assert "line 9 has no value for --groups 'who'" in error


def test_the_summary_names_the_columns_that_mattered(run):
    random = np.random.default_rng(2)
    frame = table().assign(c=random.normal(size=600), shop=random.choice(list("pqr"), 600))
    frame["y"] += 5 * (frame.shop == "q")
    shares = trained(run, frame[:300])[0]["important_columns"]
    assert next(iter(shares)) == "shop"
    assert set(shares) == {"shop", "a", "b"}
