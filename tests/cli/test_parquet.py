"""Parquet as large jobs write it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from oracles import close, normal

from torch_oasis import NystromFeatures, select_landmarks
from torch_oasis._cli.recipe import Recipe, prepare
from torch_oasis._runtime.comm import Comm
from torch_oasis._tables.files import Files
from torch_oasis._tables.table import Format

X = normal(240, 4).numpy()
FRAME = pd.DataFrame({"e": list(X), "kind": np.repeat(["b", "a", "c"], 80)})


def write_parts(frame, count=12):
    Path("parts").mkdir()
    for i, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(
            f"parts/part-{i}.parquet", row_group_size=max(len(rows) // 3, 1)
        )
    frame[:0].to_parquet("parts/part-99.parquet")
    for marker in ("_SUCCESS", ".part-0.parquet.crc", "_committed_1"):
        Path("parts", marker).write_text("x")


def test_a_folder_of_parts_with_a_list_column(run):
    write_parts(FRAME)
    out = run("select parts --columns e --num-landmarks 20 --out m.pt --json --indices").out
    assert json.loads(out)["indices"] == select_landmarks(X, 20).indices.tolist()
    np.save("x.npy", X)
    run("transform m.pt parts x.npy --out f.npy")
    close(np.load("f.npy"), NystromFeatures.load("m.pt")(np.r_[X, X]))
    pd.DataFrame({"e": list(np.c_[X, X])}).to_parquet("longer.parquet")
    assert "lacks the column 'e[0 of 4]'" in run("transform m.pt longer.parquet --out f.npy", 1).err
    assert "inside an input folder" in run("transform m.pt parts --out parts/f.npy", 1).err
    Path("parts/notes.txt").write_text("x")
    assert "'notes.txt', which is not Parquet" in run("transform m.pt parts --out f.npy", 1).err


def test_folder_names_are_columns(run):
    FRAME.assign(year=2024).to_parquet("parts", partition_cols=["year", "kind"])
    rows, _, _, target, *_ = prepare(
        Files([Path("parts")], Format(), 1 << 30), Recipe("kind"), Comm(), needs_target=True
    )
    order = FRAME.kind.argsort(kind="stable").to_numpy()
    assert rows.take(torch.arange(240)).tolist() == np.c_[X[order], [2024] * 240].tolist()
    codes, labels = target.classes()
    assert np.array(labels)[codes].tolist() == sorted(FRAME.kind)


@pytest.mark.parametrize("kind", [pa.list_(pa.float32(), 2), pa.large_list(pa.float32())])
def test_lists_keep_their_precision_and_may_be_missing(run, kind):
    pq.write_table(pa.table({"e": pa.array([[1, 2], [3, None], [5, 7]], kind)}), "t.parquet")
    line = "select t.parquet --num-landmarks 2 --out m.pt"
    assert "row 1, column 'e[1 of 2]', is missing" in run(line, 1).err
    run(f"{line} --missing drop")
    landmarks = NystromFeatures.load("m.pt").landmarks
    assert (landmarks.dtype, sorted(landmarks.tolist())) == (torch.float32, [[1, 2], [5, 7]])


def test_lists_of_unequal_length(run):
    pq.write_table(pa.table({"e": [None, [1, 2], [3], [4, 5, 6], [7, 8]]}), "t.parquet")
    error = run("select t.parquet --num-landmarks 2 --out m.pt --missing drop", 1).err
    assert "row 2, column 'e', has 1 entries where others have 2" in error


def test_rows_beyond_the_limit_are_streamed_and_only_used_columns_count(run):
    x = normal(12_000, 64).numpy()
    x[5::100, 3] = np.nan
    write_parts(pd.DataFrame({"e": list(x), "a": x[:, 0]}), 40)
    line = "select parts --num-landmarks 8 --out m.pt --json --indices --missing drop"
    streamed = run(f"{line} --columns e --memory-limit 4MB")  # the rows take 6 MB
    assert (
        json.loads(streamed.out)["indices"] == json.loads(run(f"{line} --columns e").out)["indices"]
    )
    assert "limit is 1 MB" in run(f"{line} --memory-limit 1MB", 1).err
    run(f"{line} --columns a --memory-limit 1MB")


def test_each_rank_reads_only_its_own_row_groups(ranks, tmp_path):
    write_parts(FRAME)
    one_hot = pd.get_dummies(FRAME.kind).to_numpy()
    for rank in range(3):  # each gets a copy in which the others' numbers cannot be read
        Path(f"copy{rank}").mkdir()
        for i in range(12):
            content = bytearray(Path(f"parts/part-{i}.parquet").read_bytes())
            if i // 4 != rank and i:
                footer = int.from_bytes(content[-8:-4], "little") + 8
                content[4:-footer] = bytes(len(content) - 4 - footer)
            Path(f"copy{rank}/part-{i}.parquet").write_bytes(content)

    def body(rank, group):
        files = Files([tmp_path / f"copy{rank}"], Format(), 1 << 30)
        rows = prepare(files, Recipe(text="encode"), Comm(group), needs_target=False).rows
        return rows.take(torch.arange(rows.count))

    assert torch.cat(ranks.run(3, body)).tolist() == np.c_[X, one_hot].tolist()
    with pytest.raises(ValueError, match="part-4.parquet is corrupt"):
        body(0, None)


def test_sparks_timestamps_do_not_wrap_around(run):
    days = np.array(["2020-01-01", "9999-12-31"], "datetime64[D]")
    table = pa.table({"day": days.astype("datetime64[us]")})
    pq.write_table(table, "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    run("select t.parquet --num-landmarks 2 --out m.pt")
    with pytest.warns(UserWarning, match="prepared rows"):
        close(NystromFeatures.load("m.pt").landmarks[:, 0].sort().values, days.astype(int))


def test_a_page_that_fails_its_checksum(run):
    as_is = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table({"x": X[:, 0]}), "t.parquet", write_page_checksum=True, **as_is)
    content = Path("t.parquet").read_bytes()
    Path("t.parquet").write_bytes(content.replace(X[3, 0].tobytes(), X[4, 0].tobytes()))
    assert "corrupt" in run("select t.parquet --num-landmarks 2 --out m.pt", 1).err
