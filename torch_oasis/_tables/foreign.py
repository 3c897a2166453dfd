"""Formats that are refused by name, each with a line that converts it."""

import re
import shlex

from .source import Source

_SAVE_ARRAYS = "numpy.savez('converted.npz', **{k: v for k, v in arrays if hasattr(v, 'shape')})"
_HDF5 = "import sys, h5py, numpy; arrays = h5py.File(sys.argv[1]).items(); "
_PANDAS = "import sys, pandas; pandas.{}.to_parquet('converted.parquet')"

# The name, a pattern for the first bytes, and a program that converts the file.
_FORMATS = (
    (
        "a MATLAB 7.3 file",  # HDF5, with each matrix on its side
        rb"MATLAB 7\.3 MAT-file",
        _HDF5 + _SAVE_ARRAYS.replace("k: v", "k: v[()].T"),
    ),
    (
        "a MATLAB .mat file",
        rb"MATLAB \d\.\d MAT-file",
        "import sys, numpy, scipy.io; arrays = scipy.io.loadmat(sys.argv[1]).items(); "
        + _SAVE_ARRAYS,
    ),
    ("an HDF5 file", rb"\x89HDF\r\n", _HDF5 + _SAVE_ARRAYS),
    (
        "an ARFF file",
        rb"(?i)(\xef\xbb\xbf)?(\s|%[^\n]*\n)*+@relation\s",
        "import sys, pandas, scipy.io.arff; rows = scipy.io.arff.loadarff(sys.argv[1])[0]; "
        "pandas.DataFrame(rows).replace({b'?': None}).to_parquet('converted.parquet')",
    ),
    (
        "an .xls or OpenDocument spreadsheet",
        rb"(?s)\xd0\xcf\x11\xe0|PK.{28}mimetypeapplication/vnd\.oasis",
        _PANDAS.format("read_excel(sys.argv[1])"),
    ),
    ("a Feather file of version 1", rb"FEA1", _PANDAS.format("read_feather(sys.argv[1])")),
)


def refuse_foreign(source: Source) -> None:
    """Raise if the content is in one of those formats."""
    head = source.read(1 << 16)
    for name, magic, program in _FORMATS:
        if re.match(magic, head):
            raise _refusal(source, name, program)
    if re.match(rb"\x80[\x02-\x05]", head):
        raise ValueError(
            f"{source.path} is a pickle, and Python objects are never unpickled; save its rows "
            "with numpy.save or DataFrame.to_parquet."
        )


def whole_json(source: Source) -> ValueError:
    """The error for JSON that does not have an object on each line."""
    lines = f", lines={source.suffix in ('.jsonl', '.ndjson')}"
    name = "JSON, but not JSON Lines with an object for each row"
    return _refusal(source, name, _PANDAS.format(f"read_json(sys.argv[1]{lines})"))


def _refusal(source: Source, name: str, program: str) -> ValueError:
    return ValueError(
        f"{source.path} is {name}, which is not read; convert it with: "
        f'python -c "{program}" {shlex.quote(str(source.path))}'
    )
