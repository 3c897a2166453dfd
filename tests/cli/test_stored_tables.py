"""Table models from the first release transform as they did."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import close

TABLES = Path(__file__).parents[1] / "fixtures" / "v1" / "tables"
EXPECTED = dict(np.load(TABLES / "expected.npz"))


@pytest.mark.parametrize("name", EXPECTED)
def test_on_their_own_files(run, name):
    run(f"transform {(TABLES / name).with_suffix('.pt')} {TABLES / name} --out f.npy")
    close(np.load("f.npy"), EXPECTED[name])


@pytest.mark.filterwarnings("ignore:Under torch")
def test_booleans_that_were_stored_as_text_match_any_spelling(run):
    frame = pd.read_csv(TABLES / "booleans.csv")
    frame.to_parquet("typed.parquet")
    frame.assign(flag=frame.flag.astype(str).str.upper()).to_csv("upper.csv", index=False)
    for name in ("typed.parquet", "upper.csv"):
        assert not run(f"transform {TABLES / 'booleans.pt'} {name} --out f.npy").err
        close(np.load("f.npy"), EXPECTED["booleans.csv"])
