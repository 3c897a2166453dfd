"""Later files are read as the training file was: never as other numbers, and with no row lost."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torch_oasis._cli.recipe import Recipe, prepare
from torch_oasis._preparation import PreparedRows
from torch_oasis._runtime.comm import Comm
from torch_oasis._tables.files import Files
from torch_oasis._tables.schema import Schema
from torch_oasis._tables.table import Format


def lines(header, row, numbers=range(20, 80)):
    return "\n".join([header, *(row.replace("k", str(k)) for k in numbers)]).lstrip("\n")


def files(*contents, **form):
    paths = [Path(f"t{i}.csv") for i in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content + "\n", encoding="utf-8", newline="")
    return Files(paths, Format(**form), 1 << 30)


def learnt(*contents, **recipe):
    """The schema of some training files, as it comes back from a model's file."""
    recipe = Recipe(**{"target": "y", "missing": "impute", "text": "encode"} | recipe)
    with warnings.catch_warnings(action="ignore"):  # its notes are tested through the command
        data = prepare(files(*contents), recipe, Comm(), needs_target=True)
    return Schema.from_state(data.schema.state(), 0)


def read(schema, content, **form):
    """The coded rows, with None for a gap, and the notes."""
    with warnings.catch_warnings(record=True, action="always") as notes:
        rows = files(content, **form).read_by(schema, Comm())
    assert PreparedRows(rows, schema.preparation).take(torch.arange(rows.count)).isfinite().all()
    values = rows.take(torch.arange(rows.count)).numpy()
    found = np.where(np.isnan(values), None, values).tolist()
    return found, " ".join(str(note.message) for note in notes)


def cycle(header, cells, rest):
    return "\n".join([header, *(f"{cells[k % 4]},{rest}".replace("k", str(k)) for k in range(40))])


PAY = lines("pay,y", '"k,000",k.5')
GERMAN_PAY = lines("pay;y", "k.000;k,5")
SMALL = lines("a,b,y", "0.k1,1.k,k.5")
GERMAN_SMALL = SMALL.replace(",", ";").replace(".", ",")
ONE = lines("a,y", "k.25,k.5")
DOLLARS = lines("p,y", "$k,k.5")
OPERATIONS = cycle("op,a,b,y", ["sum", "mean", "max", "min"], "k.5,1.k,k")
ZONES = ["Zone 1", "Zone 2", "Zone 3", "Zone 4"]
COLOURS = cycle("op,a,b,y", ["#f00", "#0f0", "red", "blue"], "k.5,1.k,k")
WORDS = cycle("", ["red", "blue", "red", "tan"], "k.5").lstrip()
DAYS = lines("day,y", "k/01/2024,k.5", range(10, 30))
GAP = [None, None]


@pytest.mark.parametrize(
    ("training", "content", "expected"),
    [
        (PAY, 'pay,id\n"55,000",a', [[55_000]]),
        (PAY, 'pay,tags\n"55,000","1,2"', [[55_000]]),
        (PAY, "pay\n55,000\n56,000", [[55_000], [56_000]]),
        (PAY, "55,000", [[55_000]]),
        (PAY, "pay\n55000.5\n1.250", [[55_000.5], [1.25]]),
        (GERMAN_PAY, "pay;v\n55.000;1.2", [[55_000]]),
        (GERMAN_PAY, "pay\n55000.5", [[55_000.5]]),
        (lines("pay,y", "k000,k"), 'pay\n"55,000"', [[55_000]]),
        (SMALL, "a;b\n1,234;0,5", [[1.234, 0.5]]),
        (SMALL, "a;b\n1,234;1\n0,125;2", [[1.234, 1], [0.125, 2]]),
        (GERMAN_SMALL, "a,b\n1.234,0.5", [[1.234, 0.5]]),
        (GERMAN_SMALL, "a;b\n1,234;2,345", [[1.234, 2.345]]),
        (OPERATIONS, "op,a,b\nmean,1,1\nsum,1,1", [[1, 1, 1], [3, 1, 1]]),
        (cycle("op,y", ZONES, "k.5"), "op\nZone 1\nZone 2\nZone 3", [[0], [1], [2]]),
        (cycle("op,y", ZONES, "k.5"), "Zone 1\nZone 2\nZone 3", [[0], [1], [2]]),
        (COLOURS, "#f00,1,1\n#0f0,1,1\nred,1,1", [[1, 1, 1], [0, 1, 1], [3, 1, 1]]),
        (COLOURS, "B,OP,A\n2,#f00,1", [[1, 1, 2]]),
        (cycle("g,y", ["1", "2", "x", "z"], "k.5"), "g\n1.0\n2", [[0], [1]]),
        (
            cycle("g,y", ["007", "7", "x", "z"], "k.5"),
            "g\n" + "7\n" * 300 + "007",
            [[1]] * 300 + [[0]],
        ),
        (DAYS, "day\n02/01/1970", [[1]]),
        (DAYS, "day\n01/13/1970\n01/02/1970", [[12], [1]]),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_read_without_a_note(training, content, expected):
    assert read(learnt(training), content) == (expected, "")


@pytest.mark.parametrize(
    ("training", "content", "expected", "note"),
    [
        (SMALL, "a,b\n1,1\n2,2\n,\n,", [[1, 1], [2, 2], GAP, GAP], "'a', 'b' are filled"),
        (SMALL, "a  b\n1  1\nNA  NA", [[1, 1], GAP], "'a', 'b' are filled"),
        (SMALL, "a,b\n,", [GAP], "'a', 'b' are filled"),
        (SMALL, ",\n1,1,\n,", [GAP, [1, 1], GAP], "'a', 'b' are filled"),
        (SMALL, "1.5,\n2.5,", [[1.5, None], [2.5, None]], "'b' are filled"),
        (ONE, 'a\n1\n""\n2\n""', [[1], [None], [2], [None]], "'a' are filled"),
        (ONE, "a\n1\n\n2\n\n", [[1], [None], [2]], "'a' are filled"),
        (ONE, "a\nid,a\nx,1", [[1]], "skipped as a title"),
        (
            cycle("op,a,b,y", ZONES, "k.5,1.k,k"),
            "Zone 1,,\nZone 2,1,1\nZone 3,1,1",
            [[0, *GAP], [1, 1, 1], [2, 1, 1]],
            "'a', 'b' are filled",
        ),
        (COLOURS, "#00f,1,1\nred,1,1", [[-1, 1, 1], [3, 1, 1]], "has new values"),
        (COLOURS, "Colours,,\nop,a,b\nred,1,1", [[3, 1, 1]], "skipped as a title"),
        (DOLLARS, "p\n5", [[5]], "'p' has numbers with and without $"),
        (lines("p,y", "k%,k.5"), "p\n5%\n5", [[0.05], [5]], "5% is read as 0.05, and 5 as 5"),
        (ONE, "a\n5%", [[0.05]], "'a' has numbers with and without %"),
        (lines("pay,v,y", '"k,000",k.5,k'), "pay;v\n55,000;1,2", [[55_000, 1.2]], "--decimal ."),
        (PAY, "pay\n55,000\n1,2", [[55], [1.2]], "--decimal , though '55,000' on line 2"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_read_with_a_note(training, content, expected, note):
    found, notes = read(learnt(training), content)
    assert found == expected
    assert note in notes


@pytest.mark.parametrize(
    ("training", "content", "message"),
    [
        (SMALL, "a;b\n1,234;2,345", "'1,234' on line 2 is ambiguous; pass --decimal"),
        (GERMAN_SMALL, "a,b\n1.234,2.345", "'1.234' on line 2 is ambiguous; pass --decimal"),
        (lines("pay,y", "k000,k"), "pay\n55.000", "'55.000' on line 2 is ambiguous"),
        (DOLLARS, "p\n" + "$5\n" * 19_999 + "€5", "'p' mixes \\$ and €"),
        (DOLLARS, "p\n€5\n€6", "'p' mixes \\$ and €"),
        (DOLLARS, "p\n5%\n$6", "'p' mixes \\$ and %"),
        (DOLLARS, "p\nR$5", "'p' mixes \\$ and R\\$"),
        (COLOURS, "op,a,b\nred,1,1\nTotal,1,1", "line 3 holds totals"),
        (COLOURS, "pink,,\nred,1,1", "line 1 could be a title or a row.*--no-title"),
        (SMALL, "a,b\nx,1\nz,2", "line 2, column 'a', has the text 'x'"),
        (SMALL, "a,c\n1,2", "lacks the column 'b'"),
        (DAYS, "day\n45323", "'day' holds numbers"),
    ],
    ids=lambda value: value[:24],
)
def test_refused(training, content, message):
    with pytest.raises(ValueError, match=message):
        read(learnt(training), content)


def test_a_column_that_is_not_used_decides_nothing():
    with pytest.raises(ValueError, match="'20,000' on line 2 is ambiguous; pass --decimal"):
        learnt(lines("pay,tags,y", '"k,000","1,2",k'), columns=["pay"])
    schema = learnt(lines("pay,tags,y", '"k,000","1,2",k.5'), columns=["pay"])
    assert schema.columns["pay"].largest == 79_000


def test_a_first_row_of_words_without_a_header():
    schema = learnt(WORDS, target="1")
    assert read(schema, "red\nblue") == ([[1], [0]], "")
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(schema, "pink\nblue")
    assert read(schema, "pink\nblue", header=False)[0] == [[-1], [0]]


def test_training_files_must_share_their_unit():
    with pytest.raises(ValueError, match="t1.csv: column 'p' mixes \\$ and €"):
        learnt(DOLLARS, DOLLARS.replace("$", "€"))


def test_a_model_that_refuses_gaps_skips_only_empty_rows_at_the_end():
    schema = learnt(SMALL, missing="error")
    found, notes = read(schema, "a,b\n1,1\n,", empty_rows="inner")
    assert found == [[1, 1]]
    assert "only empty cells are skipped; the first is line 3" in notes
    with pytest.raises(ValueError, match="line 2, column 'a', is missing"):
        read(schema, "a,b\n,\n1,1", empty_rows="inner")


def test_a_sheet_keeps_its_true_numbers_under_any_mark():
    pd.DataFrame({"pay": [1.234, 55.125]}).to_excel("t.xlsx", index=False)
    rows = Files([Path("t.xlsx")], Format(), 1 << 30).read_by(learnt(GERMAN_PAY), Comm())
    assert rows.take(torch.arange(2)).tolist() == [[1.234], [55.125]]
