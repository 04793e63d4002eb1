"""A file's bytes as text, however it was saved."""

import codecs
import gzip
import io
import os
import zlib
from pathlib import Path

from ssopt.errors import InputError, either

MAX_BYTES = 2_000_000_000
FALLBACK = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GZIP = b"\x1f\x8b"
_PACKED = (_GZIP, b"PK\x03\x04", b"BZh91", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


def option(name: str, value: object) -> str:
    """An option as it is typed in Python or on the command line."""
    return either(f"{name}={value!r}", f"--{name} {value!r}")


def check_size(size: int, source: object, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(f"{source} is larger than the limit of {limit / 1e6:,.0f} MB.")


def read_bytes(path: str | Path, limit: int = MAX_BYTES) -> bytes:
    """The whole file. One beyond the limit is refused before it is read."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(size, path, limit)
            parts, total = [], 0
            while part := file.read(max(size - total, 1 << 20)):  # a pipe states no size
                parts.append(part)
                total += len(part)
                check_size(total, path, limit)
            return b"".join(parts)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}.") from None


def unpacked(data: bytes, source: object, limit: int = MAX_BYTES) -> bytes:
    """The contents of a gzip file; any other as it is. The size that it states is not trusted."""
    if not data.startswith(_GZIP):
        return data
    parts, total = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while part := file.read(1 << 24):
                parts.append(part)
                total += len(part)
                check_size(total, f"{source}, unpacked,", limit)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is not a sound gzip file: {error}.") from None
    return b"".join(parts)


def decode(path: str | Path, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """The file's text, with every line ending as a line feed."""
    return to_utf8(read_bytes(path, limit), path, encoding)[0].decode()


def to_utf8(data: bytes, source: object, encoding: str | None = None) -> tuple[bytes, bool]:
    """The text in UTF-8 with plain line feeds, and whether a code page had to be assumed."""
    if data.startswith(_PACKED):
        raise InputError(f"{source} is compressed. Unpack it first.")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    assumed = False
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").encode()
        except (LookupError, TypeError):
            raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
        except UnicodeError as error:
            if encoding:
                line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
                raise InputError(f"{source}, line {line}: this is not {encoding} text.") from None
            data, assumed = data.decode(FALLBACK, errors="replace").encode(), True
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files carry one each
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"{source}, line {line}: this is binary data, not text.")
    return data.removesuffix(b"\x1a"), assumed


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
