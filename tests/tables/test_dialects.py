"""Tables in random dialects read back as they were written, and damaged ones raise our errors."""

import csv
import gzip
import io
import random
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_oasis._cli.recipe import Recipe, prepare
from torch_oasis._runtime.comm import Comm
from torch_oasis._tables.files import Files
from torch_oasis._tables.table import Format

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WORDS = ["red", "None", "größe", "a, b", "x; y", 'say "hi"', "it's", "two\nlines", "p|q"]


def random_file(rng):
    """The bytes of a table, and the features that it stands for."""
    delimiter, height = rng.choice(",;\t| "), rng.choice([3, 8, 250])
    decimal = rng.choice(".,")
    columns, features = [], []
    for kind in [
        "real",
        "real",
        *rng.choices(["real", "whole", "flag", "word"], k=rng.randrange(3)),
    ]:
        if kind == "word" and delimiter != " ":
            cells = rng.choices(rng.sample(WORDS, 3), k=height - 1)
            cells.append(cells[0])
            if set(cells) == {"None"}:
                continue
            features += [[cell == level for cell in cells] for level in sorted(set(cells))]
        elif kind == "flag":
            features.append([rng.random() < 0.5 for _ in range(height)])
            cells = [rng.choice([str, lambda v: str(v).upper()])(v) for v in features[-1]]
        else:
            values = [
                rng.randint(-9999, 9999) / (1 if kind == "whole" else 100) for _ in range(height)
            ]
            form = "{:.0f}" if kind == "whole" else rng.choice(["{:.2f}", "{:+.2f}", "{:.5e}"])
            cells = [form.format(value).replace(".", decimal) for value in values]
            features.append(values)
        columns.append(cells)
    rows = list(zip(*columns, strict=True))
    if rng.random() < 0.7:
        rows.insert(0, [f"größe{i}" for i in range(len(columns))])
    if rng.random() < 0.2 and delimiter != " ":
        rows = [[*row, ""] for row in rows]
    if rng.random() < 0.2:
        rows.insert(rng.randrange(1, len(rows)), [])
    text, end = io.StringIO(), rng.choice(["\n", "\r\n", "\r"])
    text.write(rng.choice(["", "", f"Results{end}", f"# made by hand{end}# in May{end}"]))
    quoting = csv.QUOTE_ALL if rng.random() < 0.3 else csv.QUOTE_MINIMAL
    quote = rng.choice('""\'') if quoting == csv.QUOTE_ALL else '"'
    for row in rows:
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quotechar=quote, quoting=quoting).writerow(row)
        text.write(line.getvalue().removesuffix("\r\n") + end)
    content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return content, np.array(features, float).T


def features_of(content):
    Path("table").write_bytes(content)
    files = Files([Path("table")], Format(), 1 << 30)
    rows = prepare(files, Recipe(text="encode"), Comm(), needs_target=False).rows
    return rows.take(torch.arange(rows.count)).numpy()


def test_random_dialects_read_back():
    for seed in range(200):
        rng = random.Random(seed)
        content, expected = random_file(rng)
        found = features_of(gzip.compress(content) if rng.random() < 0.2 else content)
        np.testing.assert_array_equal(found, expected, f"seed {seed}: {content[:200]}")


def test_damaged_files_raise_only_errors_that_name_the_file():
    refusals = []
    for seed in range(200):
        rng = random.Random(seed)
        content = bytearray(random_file(rng)[0][:300])
        for _ in range(rng.randint(1, 5)):
            place = rng.randrange(len(content))
            content[place : place + rng.randrange(3)] = [rng.choice(b"\0\"',;\t \r\n#{[:.\xff")]
        try:
            features_of(content)
        except ValueError as error:
            refusals.append(error)
    assert len(refusals) > 50
    assert all(type(error) is ValueError and "table" in str(error) for error in refusals)
