"""Decoding a file that a person saved: a table or a config."""

import codecs

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPED_BYTES_AS_CP1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def decode(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed. A stated or wide encoding must fit all bytes."""
    encoding = encoding or _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding is not None:
            error.encoding = encoding  # The codec names itself in its own way, such as "charmap" for cp1251.
            raise
    # Only the invalid bytes are read as cp1252, since a file may mix that with UTF-8.
    return data.decode("utf-8", "surrogateescape").translate(_ESCAPED_BYTES_AS_CP1252), True


def _wide_encoding(data: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that `data` is in, if any."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each digit.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
