"""Bytes in and out: decoding text as people save it, and writing without half-written files."""

import codecs
import gzip
import json
import os
import re
import secrets
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError

MOST_BYTES = 64 * 2**20  # of a table, YAML or JSON, once unpacked
MOST_UNPACKED = 2**30  # bytes in an .npz or a zip file
MOST_LEVELS = 32  # of nesting, in YAML and JSON
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    """The bytes of a file, gzipped or not."""
    with path.open("rb") as stream:
        packed = stream.peek(2)[:2] == b"\x1f\x8b"
        try:
            yield gzip.GzipFile(fileobj=stream) if packed else stream
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"The gzip file is truncated or damaged: {error}.") from error


def encoding_of(start: bytes) -> str:
    """The encoding of a text, from its first bytes: by a byte order mark, by its zeros, or else UTF-8."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even = start[0:400:2]
    odd = start[1:400:2]
    if odd.count(0) > 0.5 * len(odd) > even.count(0):
        return "utf-16-le"
    if even.count(0) > 0.5 * len(even) > odd.count(0):
        return "utf-16-be"
    if b"\0" in start[:400]:
        raise InputError("This is not text, nor a ROOT or .npz file.")
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """The text of a file, gzipped or not, in whichever encoding it was saved."""
    with unpacked(path) as stream:
        raw = stream.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise InputError(f"The text is over the limit of {MOST_BYTES >> 20} MB.")
    # Numbers are ASCII in every code page, so an unknown one can spoil only a label.
    encoding = encoding_of(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"The {encoding} text is truncated or damaged.") from error
        return raw.decode("cp1252", errors="replace")


def plain(text: str) -> str:
    """The text with typographic spaces, digits and minus signs made ordinary, and invisible marks gone."""
    if text.isascii():
        return text.replace("\x1a", "")
    table = {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x200E: None, 0x1A: None}
    return unicodedata.normalize("NFKC", text).translate(table)


def check_output(path: Path, what: str, endings: Iterable[str]) -> None:
    """Refuse a path that cannot be written, or whose name has none of these endings."""
    if path.suffix.lower() not in endings:
        raise InputError(
            f"Cannot write {what} to {path}: its name must end in {', '.join(endings)}."
        )
    check_writable(path)


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written, so that a long run can fail before it starts."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder {path.parent} is read-only.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name, whose file takes the place of path once it is whole."""
    check_writable(path)
    target = path.resolve()  # through a link, not over it
    draft = target.with_name(f".{secrets.token_hex(4)}{path.suffix}")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        draft.unlink(missing_ok=True)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from error


def read_json(path: Path, hook: Callable[[Any], Any] | None = None) -> Any:
    """The content of a JSON file that is not nested too deep. hook converts each of its objects."""
    text = read_text(path)
    brackets = np.frombuffer(re.sub(r'"(?:[^"\\]|\\.)*+"?|[^][{}"]+', "", text).encode(), np.uint8)
    if np.cumsum(np.isin(brackets, list(b"[{")) * 2 - 1).max(initial=0) > MOST_LEVELS:
        raise InputError(f"The JSON is nested beyond the limit of {MOST_LEVELS} levels.")
    try:
        return json.loads(text, object_hook=hook)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The JSON is invalid or truncated: {error}.") from error
