"""Files as people save them give the numbers that they hold, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import dump_svmlight_file

from torch_oasis._preparation import Preparation
from torch_oasis._tables.read import read_table
from torch_oasis._tables.schema import Column, Schema
from torch_oasis._tables.table import Format

pytestmark = pytest.mark.filterwarnings("ignore:.*(title|not UTF-8|row numbers|only empty cells)")

NAMES = ["größe", "mass", "count"]
VALUES = np.array([[1.5, -2.25, 3], [1234.5, 0.5, 0], [7, 8e-3, 9], [0.25, 4, 12]])
CLEAN = "größe,mass,count\n1.5,-2.25,3\n1234.5,0.5,0\n7,8e-3,9\n0.25,4,12\n"
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(path, content=None, **form):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, Format(**form), 1 << 30)


def values(table, names=None):
    names = names or table.names
    table.settle(dict.fromkeys(names, Column()))
    blocks = list(table.scan(np.arange(table.count), names, {}))
    return np.concatenate([each.toarray() if table.is_sparse else each for each in blocks])


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"separator {s!r}": CLEAN.replace(",", s) for s in ("\t", ";", "|", "  ", " , ")},
    **{
        f"line end {end!r}": CLEAN.replace("\n", end)
        for end in ("\r\n", "\r", ",\n", "\n\n,,\n", " \n ")
    },
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "grouped": GERMAN.replace("1234", "1.234"),
    "quoted": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.split()),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-2", "−2"),
    "title": "Results, draft\n\n" + CLEAN,
    "padded title": "Results 2024,,\n" + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "numpy header": "# a comment\n# " + CLEAN,
    "index column": pd.DataFrame(VALUES, columns=NAMES).to_csv(),
    "shuffled index": pd.DataFrame(VALUES, [9, 2, 5, 1], NAMES).to_csv(),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_equal_the_clean_file(tmp_path, variant):
    table = read(tmp_path / "DATA.CSV", SAME[variant])
    assert table.names == NAMES
    assert values(table).tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        "A title\n" + BODY,
        "A title,,\n" + BODY,
        "sep=,\n" + BODY,
        BODY.replace(",", ";").replace(".", ","),
    ],
)
def test_no_header(tmp_path, content):
    table = read(tmp_path / "rows.data", content)
    assert not table.named
    assert values(table).tolist() == VALUES.tolist()


def test_missing_values_and_text(tmp_path):
    table = read(tmp_path / "t.csv", "F,?,1\nM,NA,\nF,2,-99\n,3,4\n", na=["-99"])
    assert table.kind("0") == "text"
    np.testing.assert_equal(
        values(table, ["1", "2"]), [[np.nan, 1], [np.nan, np.nan], [2, np.nan], [3, 4]]
    )


@pytest.mark.parametrize(
    ("content", "message", "flags", "expected"),
    [
        (
            "a;b\n1,234;2\n5,678;3\n",
            "'1,234' on line 2 is ambiguous.*--decimal",
            {"decimal": ","},
            [[1.234, 2], [5.678, 3]],
        ),
        ("0,1,2\n5.5,6,7\n", "line 1 could be.*--header", {"header": True}, [[5.5, 6, 7]]),
        ("size\n1,5\n2,75\n", "--decimal , or --delimiter", {"decimal": ","}, [[1.5], [2.75]]),
    ],
)
def test_ambiguous_files_name_the_flag(tmp_path, content, message, flags, expected):
    with pytest.raises(ValueError, match=message):
        values(read(tmp_path / "t.csv", content))
    assert values(read(tmp_path / "t.csv", **flags)).tolist() == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", CLEAN + "1,2\n", "line 6 has 2 cells"),
        ("t.csv", "1,2\n" + BODY, "line 1 has 2 cells"),
        ("t.csv", "a;b\n1.5;2\n2,5;3\n", "disagree"),
        ("t.csv", "a,1\nb,2\nTotal,3\n", "line 3 holds totals"),
        ("t.csv", "a,a\n1,2\n", "two columns named 'a'"),
        ("t.csv", "\n\n", "empty"),
        ("t.csv", "a,b\n", "no rows"),
        ("t.csv", bytes(range(256)), "binary"),
        ("t.npy", CLEAN, "not a valid .npy"),
        ("t.parquet", b"PAR1 and no more", "corrupt"),
    ],
)
def test_broken_files(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        values(read(tmp_path / name, content))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("t.npy", lambda p: np.save(p, np.asfortranarray(VALUES))),
        ("t.npz", lambda p: np.savez_compressed(p, x=VALUES, y=VALUES[:, 0])),
        ("t.npz", lambda p: scipy.sparse.save_npz(p, scipy.sparse.csc_matrix(VALUES))),
        ("t.pt", lambda p: torch.save(torch.tensor(VALUES), p)),
        ("t.pt", lambda p: torch.save({"rows": torch.tensor(VALUES), "note": "text"}, p)),
        ("t.parquet", lambda p: pd.DataFrame(VALUES, [9, 2, 5, 1], NAMES).to_parquet(p)),
        *(
            ("t", lambda p, z=z: dump_svmlight_file(VALUES, VALUES[:, 0], str(p), zero_based=z))
            for z in (True, False)
        ),
    ],
)
def test_binary_formats_and_libsvm(tmp_path, name, write):
    write(tmp_path / name)
    table = read(tmp_path / name)
    assert values(table).tolist() == VALUES.tolist()


def test_unsafe_or_oversized_arrays(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    torch.save(torch.nn.Linear(1, 1), tmp_path / "module.pt")
    for name in ("objects.npy", "module.pt"):
        with pytest.raises(ValueError, match="never unpickled"):
            read(tmp_path / name)
    with (tmp_path / "short.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 9)}
        )
    with pytest.raises(ValueError, match="header claims.*72.0 TB"):
        read(tmp_path / "short.npy")
    np.savez_compressed(tmp_path / "two.npz", a=np.zeros((500, 500)), b=VALUES)
    with pytest.raises(ValueError, match="'a', 'b'.*--key"):
        read(tmp_path / "two.npz")
    with pytest.raises(MemoryError, match="needs 2 MB"):
        read_table(tmp_path / "two.npz", Format(key="a"), 10**6)


def test_numeric_marks_match_by_value(tmp_path):
    frame = pd.DataFrame({"a": [1.5, -999, 3], "raw": [b"\xff"] * 3})
    frame.to_parquet(tmp_path / "t.parquet")
    frame[["a"]].to_csv(tmp_path / "t.csv", index=False)
    for name in ("t.parquet", "t.csv"):
        np.testing.assert_equal(
            values(read(tmp_path / name, na=["-999"]), ["a"])[:, 0], [1.5, np.nan, 3]
        )
    with pytest.raises(ValueError, match="binary, not numbers or text"):
        list(read(tmp_path / "t.parquet").texts(np.arange(3), "raw"))


def test_nothing_is_skipped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="only empty cells.*line 3"):
        assert read(tmp_path / "t.csv", "a,b\n1,2\n,\n3,4\n").count == 2
    with pytest.warns(UserWarning, match="stray separator"):
        read(tmp_path / "t.csv", "1.5,0.5,\n")
    table = read(tmp_path / "t.csv", "#f00,1,2\n#0f0,2,5\n#00f,4,1\n", header=False, title=False)
    assert values(table, ["1"])[:, 0].tolist() == [1, 2, 4]


def test_an_index_that_a_model_uses_is_kept(tmp_path):
    schema = Schema(Preparation(["0", *NAMES]), ["0", *NAMES], named=True)
    table = read(tmp_path / "t.csv", SAME["shuffled index"], schema=schema)
    assert values(table)[:, 0].tolist() == [9, 2, 5, 1]


@pytest.mark.parametrize("cell", ["70 80 82 72 58", "12 Market 45"])
def test_blanks_inside_a_cell_do_not_make_columns_or_dates(tmp_path, cell):
    table = read(tmp_path / "t.csv", f"label,content\n0,{cell}\n2,{cell}\n1,{cell}\n")
    assert table.names == ["label", "content"]
    assert table.kind("content") == "text"
