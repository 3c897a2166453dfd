"""How a text file was saved: its encoding and its separator."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from .._runtime import checks
from .table import Format

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference. A comma comes last, since it may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", " ", ",")
_NUMBER = re.compile(
    r"[-+−]?(?=[.,]?\d)[\d.,'’\u00a0\u202f]+([eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
)


def open_text(path: Path, form: Format) -> TextIO:
    """Open a file in its own encoding."""
    with path.open("rb") as file:
        head = file.read(4096)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), form.encoding)
    if encoding is None and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if 10 * min(even, odd) < max(even, odd) > len(head) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    if (encoding is None and b"\0" in head) or head.startswith(b"\x1f\x8b"):
        raise ValueError(
            f"{path} is a binary or compressed file of a kind that is not read; use .npy, .npz, "
            ".pt, Parquet, LIBSVM or plain CSV."
        )
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        if _decodes(path, candidate):
            if encoding is None and candidate != "utf-8":
                checks.warn(
                    f"{path} is not UTF-8, so its text is read as {candidate}. Numbers are not "
                    "affected; if names look wrong, pass --encoding."
                )
            return path.open(encoding=candidate, newline="")
    raise ValueError(f"{path} is not valid {encoding}; name its encoding with --encoding.")


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is unknown; try utf-8, utf-16 or cp1252."
        ) from None
    return True


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in any national spelling."""
    return _NUMBER.fullmatch(cell) is not None


def records(
    lines: Iterable[str], delimiter: str, hollow: list[int] | None = None
) -> Iterator[tuple[int, list[str]]]:
    """Each record that has any content, with its line number. A space means any run of blanks.

    The lines that hold only separators are added to `hollow`.
    """
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cell.strip(" \t\u00a0\x1a") for cell in cells):
            yield reader.line_num, cells
        elif hollow is not None and len(cells) > 1:
            hollow.append(reader.line_num)


def detect_delimiter(lines: list[str], decimal: str | None) -> str:
    """The first separator that splits most lines into equally many cells, some of them numbers."""
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\r\n"))):
        return stated[1]
    lines = [line for line in lines if not line.startswith("#")] or lines
    options = [each for each in _DELIMITERS if each != decimal]

    def merit(delimiter: str) -> tuple[bool, bool]:
        rows = [cells for _, cells in records(lines, delimiter)][::-1] or [[]]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        numeric = [looks_numeric(cell.strip()) for row in rows[:20] for cell in row]
        even = width > 1 and 2 * count >= len(rows)
        if delimiter == " ":  # blanks may also follow commas, or stand inside text
            even = even and not any(cell.endswith(",") or cell == "," for cell in rows[0])
            return even and 2 * sum(numeric) > len(numeric), True
        return even, any(numeric)

    best = max(options, key=merit)
    return best if merit(best)[0] else options[0]
