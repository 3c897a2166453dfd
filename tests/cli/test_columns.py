"""What a column holds becomes the features that a person would expect, or is named."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import close

from torch_oasis._cli.recipe import Recipe, prepare
from torch_oasis._runtime.comm import Comm
from torch_oasis._tables.files import Files
from torch_oasis._tables.table import Format

pytestmark = pytest.mark.filterwarnings("ignore:.*days since 1970")


def prepared(content, form=None, **recipe):
    Path("t.csv").write_text(content, encoding="utf-8")
    files = Files([Path("t.csv")], form or Format(), 1 << 30)
    rows = prepare(files, Recipe(**recipe), Comm(), needs_target=False).rows
    return rows.take(torch.arange(rows.count)).tolist()


def column(*cells):
    return "v;n\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1.50", "-$2", "$1,200.25", "($3.00)"], [1.5, -2, 1200.25, -3]),
        (["1,50 €", "1.200,25\u00a0€"], [1.5, 1200.25]),
        (["5%", "-12.5 %"], [0.05, -0.125]),
        (["True", "FALSE", "true"], [1, 0, 1]),
        (["007", "+1", "1e+3"], [7, 1, 1000]),
        (["1970-01-02", "1970-01-03 12:00", "1970-01-04T06:00:00+06:00"], [1, 2.5, 3]),
        (["13/01/1970", "01/02/1970"], [12, 31]),
        (["1/13/70", "1/2/70 6:00 PM"], [12, 1.75]),
        (["01.02.1970", "2 Jan 1970", "January 3, 1970", "04-Jan-70"], [31, 1, 2, 3]),
    ],
)
def test_amounts_booleans_and_dates_are_numbers(cells, expected):
    assert [row[0] for row in prepared(column(*cells), text="encode")] == expected
    headless = column(*cells).partition("\n")[2]
    assert [row[0] for row in prepared(headless, text="encode")] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (column("01/02/2024", "03/04/2024"), "line 2, column 'v'.*--dates dmy"),
        (column("2024-01-01", "2024-01-02", "2024-02-30"), "line 4.*among its dates"),
        (column("$1", "€2"), "mixes \\$ and €"),
        (column(*["1.5"] * 300, "2,5"), "'2,5' on line 302 disagree"),
        (column(*["1"] * 300, "2,500"), "'2,500' on line 302 is ambiguous"),
        (column(*["1"] * 300, "1;2"), "line 302 has 3 cells"),
        ("a,b\n" + "1,x\n" * 300 + '2,"y\n3,z\n', "after line 301.*unclosed quote"),
        ("a b c\n" + "1 2 3\n" * 300 + "1  2\n", "line 302 has 2 cells"),
        ("a,b,note,note\n1,2,3,4\n", "two columns named 'note'"),
    ],
    ids=lambda value: value[-12:],
)
def test_what_cannot_be_told_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        prepared(content, text="encode")


def test_what_begins_late_in_a_file_is_seen():
    with pytest.warns(UserWarning, match="read with --decimal , though '1.200' on line 302"):
        assert prepared("a;b\n" + "1;2\n" * 300 + "1.200;2,5\n")[-1] == [1200, 2.5]
    late = prepared("a,b\n" + "1,x\n" * 300 + '2, "x"\n3,x,,\n', text="encode")
    assert late[-2:] == [[2, 1], [3, 1]]


def test_wide_rows_and_long_cells():
    x = np.random.default_rng(0).random((2, 7000))
    assert prepared("\n".join(",".join(map(repr, row)) for row in x.tolist())) == x.tolist()
    for length in (131_073, 5_000_000):
        assert prepared(f"a,b\n1,{'x' * length}\n2,y\n", columns=["a"]) == [[1], [2]]


def test_single_quotes_and_apostrophes():
    assert prepared("a,b\n1,'w, w'\n2,'it''s'\n", text="encode") == [[1, 0, 1], [2, 1, 0]]
    assert prepared("a,b\n1,'90s\n2,'80s\n", text="encode") == [[1, 0, 1], [2, 1, 0]]


def test_identifiers_and_row_numbers_are_named_and_left_out():
    content = "Unnamed: 0,id,a\n" + "".join(f"{i},u{i},{i / 2}\n" for i in range(20))
    with pytest.warns(UserWarning) as notes:
        assert prepared(content, text="encode") == [[i / 2] for i in range(20)]
    assert "'Unnamed: 0' is skipped" in str(notes[0].message)
    assert "'id' has a different text" in str(notes[1].message)
    assert prepared(content, columns=["Unnamed: 0"])[3] == [3]


def test_categories():
    with pytest.warns(UserWarning, match="kept apart: 'Red', 'red'"):
        rows = prepared(column("None", "Red", "caf\u00e9", "cafe\u0301", "red"), text="encode")
    assert np.argmax(np.array(rows)[:, :-1], 1).tolist() == [0, 1, 2, 2, 3]
    assert prepared(column("+", "-"), text="encode") == [[1, 0, 0], [0, 1, 1]]


def test_landmarks_beyond_the_rows_take_no_room(run):
    np.save("t.npy", np.random.default_rng(0).random((12, 3)))
    run("select t.npy --num-landmarks 3000 --out m.pt")
    run("transform m.pt t.npy --out f.npy")
    assert Path("m.pt").stat().st_size < 100_000
    assert np.load("f.npy").shape == (12, 3000)


def test_repeated_names_matter_only_if_they_are_used():
    assert prepared("a,b,note,note\n1,2,x,y\n", columns=["a", "b"]) == [[1, 2]]


def test_a_model_remembers_the_header_and_the_order_of_dates(run):
    Path("t.csv").write_text("0,1,2\n5.5,6,13/01/2024\n1,2,01/02/2024\n3,1,01/03/2024\n")
    Path("new.csv").write_text("0,1,2\n1,2,01/02/2024\n")
    Path("serial.csv").write_text("0,1,2\n1,2,45323\n")
    run("select t.csv --header --standardize --num-landmarks 3 --out m.pt")
    run("transform m.pt t.csv new.csv --out f.npy")
    close(np.load("f.npy")[3], np.load("f.npy")[1])
    assert "holds numbers" in run("transform m.pt serial.csv --out f.npy", 1).err


def test_booleans_match_between_formats(run):
    frame = pd.DataFrame({"a": [0.5, 1.5, 2], "flag": [True, False, True]})
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    Path("upper.csv").write_text(frame.to_csv(index=False).upper())
    run("select t.csv --text encode --num-landmarks 3 --out m.pt")
    run("transform m.pt t.csv t.parquet upper.csv --out f.npy")
    first, *others = np.split(np.load("f.npy"), 3)
    assert all(np.allclose(first, each) for each in others)


def test_text_drop_leaves_out_dates_too(run):
    Path("t.csv").write_text(column("2024-01-01", "2024-01-02"))
    assert (
        json.loads(run("select t.csv --text drop --num-landmarks 2 --out m.pt --json").out)[
            "features"
        ]
        == 1
    )
