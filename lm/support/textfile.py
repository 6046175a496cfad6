"""Reading users' text files: byte order marks (BOMs), encodings, gzip and line ends."""

import codecs
import gzip
import io
import logging
import re
import shutil
import tempfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, cast

from lm.support.codepage import certain_code_page
from lm.support.errors import InputError

log = logging.getLogger(__name__)

MAX_LINE = 10_000_000
"""The most characters in a line, which is a few days of speech."""
MAX_TEXT = 200_000_000
"""The most characters in a file that is read whole."""

_BLOCK_BYTES = 1 << 20
_SAMPLE_BYTES = 1 << 16
"""How much non-ASCII text is used to detect a code page."""
_HEAD_BYTES = 4096
_MAX_LINE_BYTES = 4 * MAX_LINE  # a character takes up to four bytes
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a zip archive, a workbook or a Word file",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word file",
    b"%PDF-": "a PDF file",
    b"{\\rtf": "a rich text file",
}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_fallback: ContextVar[str | None] = ContextVar("fallback_encoding", default=None)


@contextmanager
def fallback_encoding(name: str | None) -> Iterator[None]:
    """Within the block, read files that are not Unicode in the code page `name`."""
    try:
        if name:
            b"text".decode(name, "ignore")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {name}: no such encoding. Try cp1252, cp1251 or gbk.") from None
    token = _fallback.set(name)
    try:
        yield
    finally:
        _fallback.reset(token)


@contextmanager
def open_bytes(path: str | Path) -> Iterator[BinaryIO]:
    """Open a file for reading bytes, unzipped if it is gzip. The result is seekable, even for a pipe."""
    with ExitStack() as stack:
        file = stack.enter_context(_open(path))
        if not file.seekable():
            pipe = file
            file = cast(BinaryIO, stack.enter_context(tempfile.TemporaryFile()))
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        is_gzip = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        try:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=file, mode="rb")) if is_gzip else file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path}: the gzip data is cut off or damaged ({error}).") from error


def _open(path: str | Path) -> BinaryIO:
    try:
        return Path(path).open("rb")
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(f"{path}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, not a file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from error


def encoding_of(path: str | Path) -> str:
    """Return the name of a text file's encoding, or raise InputError if it cannot be detected."""
    with open_bytes(path) as file:
        return _detect_encoding(file, path)


def _detect_encoding(file: BinaryIO, path: str | Path) -> str:
    """Return the encoding: by the BOM, or UTF-8 if valid, or else the named or detected code page."""
    start = file.read(_HEAD_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for mark, kind in _BINARY_SIGNATURES.items():
        if start.startswith(mark):
            raise InputError(f"{path}: is not a text file but {kind}. Save it as plain text.")
    if b"\0" in start:
        return _utf16_without_bom(start, path)
    file.seek(0)
    if _is_utf8(file):
        return "utf-8"
    file.seek(0)
    return _fallback.get() or _code_page(file, path)


def _utf16_without_bom(start: bytes, path: str | Path) -> str:
    """Return the encoding of a file that has zero bytes, or raise InputError if it is not text."""
    if (fallback := _fallback.get()) and codecs.lookup(fallback).name.startswith(("utf-16", "utf-32")):
        return fallback
    if _has_stray_zeros(start):
        line = start[: start.index(0)].count(b"\n") + 1
        raise InputError(
            f"{path}:{line}: holds a zero byte (NUL), so it is not a text file. Delete the byte."
        )
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    encoding = "utf-16-be" if even > odd else "utf-16-le"
    text = start.decode(encoding, "ignore")
    # Other files with zeros would read as Chinese without a single space or line end.
    is_spaced = not set(" \r\n").isdisjoint(text) or text.isascii()
    if not is_spaced or re.search(r"[\x00-\x08\x0e-\x19]", text) or min(even, odd) * 3 > max(even, odd):
        raise InputError(f"{path}: is not a text file: it holds zero bytes.")
    return encoding


def _has_stray_zeros(start: bytes) -> bool:
    """Whether zeros are rare, and the rest is text in UTF-8 or a Latin code page, as UTF-16 never is."""
    if start.count(0) * 12 > len(start) or re.search(rb"[\x01-\x08\x0b\x0c\x0e-\x19]", start):
        return False
    return start.decode(errors="replace").count("\ufffd") * 12 < len(start)


def _is_utf8(file: BinaryIO) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    line_bytes = 0
    try:
        while block := file.read(_BLOCK_BYTES):
            decoder.decode(block)
            line_bytes = 0 if b"\n" in block or b"\r" in block else line_bytes + len(block)
            if line_bytes > _MAX_LINE_BYTES:
                return True  # reading stops at this line anyway
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(file: BinaryIO, path: str | Path) -> str:
    """Return the code page of a file that is not UTF-8, or raise InputError with its first bad line."""
    sample = bytearray()
    first_bad_line = None
    has_utf8 = False
    for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_BYTES), b""), 1):
        if not line.isascii():
            if line.decode(errors="ignore").encode() == line:
                has_utf8 = has_utf8 or len(line) > 20  # a word or two may be UTF-8 by chance
            else:
                first_bad_line = first_bad_line or (number, line)
                sample += line[:_SAMPLE_BYTES]
            if len(sample) > _SAMPLE_BYTES:
                break
    if not has_utf8 and (page := certain_code_page(bytes(sample))):
        _warn_once(f"{path}: is not UTF-8, and is read as {page}. If that is wrong, use --encoding.")
        return page
    number, line = first_bad_line or (1, b"")
    word = next((word for word in line.split() if word.decode(errors="ignore").encode() != word), b"")
    place = f"{path}:{number}: {word[-30:].decode(errors='replace')!r} is not UTF-8"
    if has_utf8:
        raise InputError(
            f"{place}, though other lines are. Mend the line, or name a code page with --encoding."
        )
    raise InputError(
        f"{place}, and the code page is not certain. Name it with --encoding "
        "(cp1252 is Western European, cp1250 Central European, cp1251 Cyrillic), or save the file as UTF-8."
    )


@lru_cache(maxsize=64)
def _warn_once(message: str) -> None:
    log.warning(message)


def numbered_lines(path: str | Path) -> Generator[tuple[int, str], None, None]:
    """Yield every line, blank ones too, with its number from 1 and without its line end."""
    with open_bytes(path) as file:
        encoding = _detect_encoding(file, path)
        number = 0
        file.seek(0)
        try:
            with io.TextIOWrapper(file, encoding) as text:
                while line := text.readline(MAX_LINE + 1):
                    number += 1
                    if len(line := line.rstrip("\n")) > MAX_LINE:
                        raise InputError(f"{path}:{number}: the line is longer than {MAX_LINE:,} characters.")
                    # Concatenated files keep their byte order marks, and DOS ends a file with Ctrl-Z.
                    yield number, line.strip("\ufeff\x1a")
        except UnicodeError as error:
            raise InputError(
                f"{path}: is not valid {encoding} somewhere after line {number}. "
                "Name the right code page with --encoding, or save the file as UTF-8."
            ) from error


def read_text(path: str | Path, most: int = MAX_TEXT) -> str:
    """Return the whole text, or raise InputError if it has more than `most` characters."""
    text = io.StringIO()
    for _, line in numbered_lines(path):
        text.write(line + "\n")
        if text.tell() > most:
            raise InputError(f"{path}: is longer than {most:,} characters, too long for a file of its kind.")
    return text.getvalue()
