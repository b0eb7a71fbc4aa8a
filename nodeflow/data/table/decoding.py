"""From a file's bytes to its text."""

import re
import unicodedata
import warnings
from pathlib import Path

from nodeflow.data.table.errors import TableError
from nodeflow.text_encoding import decode

MAX_BYTES = 100_000_000
ENCODING_ADVICE = "Save it as UTF-8, or name its encoding, as in --data.format.encoding cp1251."

_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
}
# Other scripts, read as cp1252, give runs of accented letters or symbols that names do not contain.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°µ²³€\u2013\u2019\xa0]")


def read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The file's text with plain line ends, and whether its encoding had to be guessed."""
    if not path.is_file():
        raise TableError("this is a folder, not a table." if path.is_dir() else "there is no such file.")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise TableError(
            f"the file has {size / 1e6:.0f} MB and the limit is {MAX_BYTES / 1e6:.0f} MB. "
            "Drop the columns or series that you do not need."
        )
    text, guessed = _decode(path.read_bytes(), encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", re.sub("[\0\x1a\ufeff\u200b]", "", text)), guessed


def check_guessed_names(path: Path, names: list[str]) -> None:
    """A guessed code page matters only where it shows in the names that are kept."""
    accented = [name for name in names if not name.isascii()]
    for name in accented:
        if _NOT_WESTERN.search(name):
            raise TableError(f"the file is not UTF-8, and as cp1252 it holds {name!r}. {ENCODING_ADVICE}")
    if accented:
        warnings.warn(
            f"{path} is not UTF-8 and is read as cp1252, which gives {accented[0]!r}. Is that wrong? "
            + ENCODING_ADVICE,
            stacklevel=3,
        )


def _decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    for signature, kind in _BINARY_SIGNATURES.items():
        if data.startswith(signature):
            raise TableError(f"this is {kind}, not text. Save the table as CSV.")
    try:
        return decode(data, encoding)
    except LookupError:
        raise TableError(f"{encoding!r} is not a known encoding. {ENCODING_ADVICE}") from None
    except UnicodeDecodeError as error:
        row = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise TableError(f"row {row} is not valid {error.encoding}. {ENCODING_ADVICE}") from None
