"""Text in any encoding, as UTF-8."""

import codecs
from pathlib import Path

from .._runtime import checks
from .source import Source
from .table import Format

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_utf8(source: Source, form: Format) -> bytes:
    """A text file's content, without any byte-order mark."""
    data = source.read()
    path = source.path
    head = data[:4096]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), form.encoding)
    if encoding is None and b"\0" in head:
        encoding = _unmarked_utf16(head, path)
    if encoding is None and data.isascii():
        return data
    guesses = ["utf-8", form.usual("encoding") or "cp1252", "latin-1"]
    for candidate in [encoding] if encoding else guesses:
        try:
            text = data.decode(candidate).encode()
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(
                f"--encoding {candidate} is unknown; try utf-8, utf-16 or cp1252."
            ) from None
        if encoding is None and candidate != "utf-8":
            checks.warn(
                f"{path} is not UTF-8, so its text is read as {candidate}. Numbers are not "
                "affected; if names look wrong, pass --encoding."
            )
        return text
    raise ValueError(f"{path} is not valid {encoding}; name its encoding with --encoding.")


def _unmarked_utf16(head: bytes, path: Path) -> str:
    """Its ASCII characters have a zero in every other byte. Other zeros mean a binary file."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    fewer, more = sorted((even, odd))
    if more <= len(head) / 4 or more <= 10 * fewer:
        raise ValueError(
            f"{path} is a binary file of a kind that is not read; save it as Parquet, .npy or CSV."
        )
    return "utf-16-be" if even > odd else "utf-16-le"
