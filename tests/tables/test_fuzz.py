"""Any text gives rows or a one-line error: in training, and when a model's schema reads it.

`python tests/tables/test_fuzz.py 600` goes on with fresh examples for that many seconds, in at most
4 GB of address space.
"""

import faulthandler
import itertools
import os
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from torch_oasis._cli.recipe import Recipe, prepare
from torch_oasis._preparation import PreparedRows
from torch_oasis._runtime.comm import Comm
from torch_oasis._tables.files import Files
from torch_oasis._tables.table import Format

NUMBERS = "0 1 -2 007 1.5 2,5 1,234 1.234 1.234,5 1'234 .5 1e5 1e999 1e-400 inf −3 +4 0x1F ² ٣ 3+"
AMOUNTS = "$5 €5 5% ($1.50) (1) R$2 -$1,200.25 $ % $5% TRUE false"
DATES = "2024-01-31 01/02/2024 13/01/24 31.02.2024 0000-00-00 2024-01-01T25:00 4-Jan-70"
TIMES = ["9999-12-31 23:59-23:59", "0001-01-01 0:00+23", "May 3, 2020 1:00 PM", "1 234", "9" * 30]
WORDS = "a b y red Total sum # #f00 sep=; NA None - ? é ſep A/5 Unnamed:\u00a00 id"
MARKS = ["", " ", '"', "'", '""', ",", ";", "\t", "\n", "\r", "\0", "\x1a", "\ufeff", "{", "[", ":"]
KINDS = [NUMBERS.split(), AMOUNTS.split(), DATES.split() + TIMES, WORDS.split(), ["1", "2.5", ""]]
TRAINING = [
    "a,b,y\n0.5,2,1\n1.5,3,2\n",
    "a;y\n1.200,5;1\n2.000;2\n",
    "a,b,y\nred,$1,1\nsum,$2,2\n",
    "a,y\n13/01/2024,1\n01/02/2024,2\n",
    "red,1.5,1\n#f00,2.5,2\n",
    "1 1:0.5 3:1\n2 2:1\n",
]

any_cell = st.sampled_from([*itertools.chain(*KINDS), *MARKS]) | st.text(max_size=3)


@st.composite
def tables(draw):
    """Columns that each draw on a few cells of one kind, so that many files are nearly right."""
    kinds = draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=4))
    pools = [draw(st.lists(st.sampled_from(kind), min_size=1, max_size=3)) for kind in kinds]
    rows = draw(st.lists(st.tuples(*map(st.sampled_from, pools)), max_size=6))
    header = draw(st.sampled_from([[], [("a", "b", "y", "")[: len(kinds)]]]))
    repeats = draw(st.sampled_from([1, 1, 1, 5, 120]))
    delimiter = draw(st.sampled_from([",", ";", "\t", " ", "|", '","']))
    edge = '"' * (delimiter == '","')
    end = draw(st.sampled_from(["\n", "\r\n", "\r", ",\n", "\n\n"]))
    return "".join(edge + delimiter.join(row) + edge + end for row in header + rows * repeats)


@st.composite
def libsvm(draw):
    indices = st.sampled_from(["0", "1", "2", "3", "-1", "qid", "99999999", "2147483647", "9" * 20])
    values = st.sampled_from(["1", "0.5", "-1", "nan", "1e999", ""])
    line = st.tuples(values, st.lists(st.tuples(indices, values).map(":".join), max_size=3))
    return "".join(" ".join([label, *pairs]) + "\n" for label, pairs in draw(st.lists(line)))


@st.composite
def contents(draw):
    text = draw(tables() | tables().map("Title\n".__add__) | libsvm() | st.sampled_from(TRAINING))
    for _ in range(draw(st.sampled_from([0, 0, 1, 2, 5]))):
        place = draw(st.integers(0, len(text)))
        text = text[:place] + draw(any_cell) + text[place + draw(st.integers(0, 2)) :]
    encoding = draw(st.sampled_from(["utf-8"] * 5 + ["utf-16", "utf-16-be", "cp1252"]))
    return text.encode(encoding, "replace") + draw(st.just(b"") | st.binary(max_size=2))


flags = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "delimiter": st.sampled_from(",; \"'é"),
        "decimal": st.sampled_from(".,"),
        "dates": st.just("dmy"),
        "header": st.booleans(),
        "title": st.just(False),
        "skip_rows": st.integers(1, 3),
        "na": st.sampled_from([["1"], ["red"]]),
        "empty_rows": st.just("inner"),
    },
)


def files(content, **form):
    Path("table").write_bytes(content)
    return Files([Path("table")], Format(**form), 1 << 28)


def trained(content, **form):
    recipe = Recipe("-1", missing="auto", text="auto", drops_useless=True)
    return prepare(files(content, **form), recipe, Comm(), needs_target=True)


@cache
def model(content):
    return trained(content.encode()).schema


def features(rows):
    x = rows.take(torch.arange(rows.count))
    assert (x.values() if x.is_sparse else x).isfinite().all()
    return x


def check(content, form, training):
    """Read one input. Returns whether that gave rows."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            if training is None:
                data = trained(content, **form)
            else:
                schema = model(training)
                features(
                    PreparedRows(files(content, **form).read_by(schema, Comm()), schema.preparation)
                )
                return True
        except (ValueError, MemoryError) as error:
            # A subclass would be another library's error, which names no file and no remedy.
            assert type(error) in (ValueError, MemoryError)
            assert any(word in str(error) for word in ("table", "--"))
            assert "\n" not in str(error)
            return False
        x = features(data.rows)
        if len(x) == data.share.total and not x.is_sparse and data.schema.named:
            # The schema reads its own training file to the same numbers, or else refuses it.
            with suppress(ValueError):
                again = files(content, **form).read_by(data.schema, Comm())
                y = features(PreparedRows(again, data.schema.preparation))
                assert len(y) > len(x) or torch.equal(x, y)
        return True


def fuzz(outcomes, number, examples):
    @seed(number)
    @settings(
        max_examples=examples, deadline=None, database=None, suppress_health_check=HealthCheck
    )
    @given(contents(), flags, st.none() | st.sampled_from(TRAINING))
    def run(content, form, training):
        if __name__ == "__main__":
            faulthandler.dump_traceback_later(60, exit=True)  # a hang
        outcomes["rows" if check(content, form, training) else "errors"] += 1

    run()


def test_any_text_gives_rows_or_a_one_line_error():
    fuzz(outcomes := Counter(), 0, 200)
    assert min(outcomes["rows"], outcomes["errors"]) > 20


def test_a_header_with_a_nameless_column_is_found_again():
    assert check(b"0,,-2,007\n0,1,-2,007\n" * 5, {"header": True}, None)


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    end = time.monotonic() + float(sys.argv[1])
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        while time.monotonic() < end:
            fuzz(outcomes, time.time_ns(), 500)
    print(dict(outcomes))
