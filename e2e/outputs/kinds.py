"""The kinds of file that the guard tells apart, and the detection of a file's kind from its content."""

import codecs
import gzip
import json
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

from lm.support.errors import InputError


@dataclass(frozen=True)
class FileKind:
    """A kind of file.

    Args:
        description: What messages call such a file.
        suffixes: The endings that promise this kind, in lower case.
        is_opened_by_suffix: Whether programs trust the suffix, so that no other kind may be written under it.
    """

    description: str
    suffixes: tuple[str, ...] = ()
    is_opened_by_suffix: bool = False


TEXT = FileKind("plain text")
SUBTITLES = FileKind("subtitles", (".srt", ".vtt"))
JSON_TRANSCRIPTS = FileKind("transcripts in JSON", (".json", ".jsonl"))
RECOGNISED_MANIFEST = FileKind("a manifest of recognised text", (".json", ".jsonl"))
MANIFEST = FileKind("a corpus's manifest")
JSON = FileKind("JSON data", (".json", ".jsonl"))
TRIALS = FileKind("tuning trials", (".json",))
SETTINGS = FileKind("search settings", (".yaml", ".yml"))
RECIPE = FileKind("a recipe")
TABLE = FileKind("a table of scores", (".csv",))
HTML = FileKind("a web page", (".html", ".htm"))
XML = FileKind("an XML document")
GRAMMAR = FileKind("a grammar")
NGRAM = FileKind("an n-gram LM", (".arpa", ".gz", ".bin", ".lm"))
VECTORS = FileKind("word vectors", (".vec",))
CLASSIFIER = FileKind("a classifier")
MODEL = FileKind("a model", (".e2e",), is_opened_by_suffix=True)
MODEL_PART = FileKind("a part of a model", (".onnx", ".safetensors", ".ckpt"), is_opened_by_suffix=True)
WORD = FileKind("a Word document", (".docx",), is_opened_by_suffix=True)
ELAN = FileKind("an ELAN file", (".eaf",), is_opened_by_suffix=True)
TEXTGRID = FileKind("a TextGrid", (".textgrid",), is_opened_by_suffix=True)
MEDIA = FileKind(
    "audio or video",
    (
        ".wav",
        ".flac",
        ".mp3",
        ".ogg",
        ".opus",
        ".m4a",
        ".aac",
        ".aiff",
        ".sph",
        ".mp4",
        ".mov",
        ".mkv",
        ".webm",
    ),
    is_opened_by_suffix=True,
)
BINARY = FileKind(
    "binary data",
    (".pdf", ".doc", ".odt", ".rtf", ".pages", ".xls", ".xlsx", ".ods", ".parquet", ".zip", ".png", ".jpg"),
    is_opened_by_suffix=True,
)
ALL = tuple(kind for kind in list(globals().values()) if isinstance(kind, FileKind))
TRANSCRIPTS = (TEXT, SUBTITLES, JSON_TRANSCRIPTS, RECOGNISED_MANIFEST)
"""The forms of a transcript that may replace one another under a name that promises none of them."""

_HEAD_BYTES = 1 << 16
_MAX_ROW_BYTES = 1 << 26
_MEDIA_START = re.compile(
    rb"(RIF[FX]|RF64|FORM)....(WAVE|AVI |AIF)|fLaC|OggS|ID3[\2-\4]|....ftyp|\x1aE\xdf\xa3|NIST_1A|#!AMR", re.S
)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_KIND_OF_CONTAINER = {"e2e-model": MODEL, "e2e-classifier": CLASSIFIER, "lm-ngram": NGRAM}
# These are plain text, which only their place shows to be a part of an export or of a pretrained model.
_VOCABULARY_FILES = {"tokens.txt": "export.e2e", "vocab.txt": "config.json", "merges.txt": "config.json"}
_TEXT_SIGNS = (
    (r"# sentencepiece-v1 |(.*\n){0,20}\\data\\\s*\n", NGRAM),
    (r"WEBVTT|(\d+\s*\n)?\d+:\d\d:\d\d[,.]\d+ *-->", SUBTITLES),
    (r'File type = "ooTextFile', TEXTGRID),
    (r"(<[?!][^>]*>\s*)*<ANNOTATION_DOCUMENT", ELAN),
    (r"(?i)<!doctype html|<html", HTML),
    (r"<\?xml", XML),
    (r"\d+ \d+ *\r?\n\S+( -?\d+\.\d+(e-?\d+)?)+ *\r?\n", VECTORS),
    (r"#JSGF", GRAMMAR),
    (r"%PDF|\{\\rtf", BINARY),
    (r"id,speaker,\w+,errors,", TABLE),
    (r'\{"version": \d+, "inputs": ', TRIALS),
    (r"(.*\n)*?(model|data|trainer|features): *\r?\n +\w+:", RECIPE),
    (r"version: \d+\s*(\n|$)", SETTINGS),
)


def kind_of(path: Path) -> FileKind | None:
    """Return the kind of an existing file, judged by its content, or None if it is empty."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if _is_model_part(path.resolve()):
        return MODEL_PART
    if _MEDIA_START.match(head):
        return MEDIA
    if (text := _as_text(head)) is None:
        return _binary_kind(path, head)
    return _text_kind(path, text) if text else None


def _is_model_part(path: Path) -> bool:
    is_in_hub_cache = any(folder.name.startswith("models--") for folder in path.parents[:3])
    marker = _VOCABULARY_FILES.get(path.name)
    return is_in_hub_cache or (marker is not None and path.with_name(marker).is_file())


def _as_text(head: bytes) -> str | None:
    """Return the start of a text without its leading blanks, or None for binary data."""
    is_utf16 = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = head.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    return None if _CONTROL_CHARACTER.search(text) else text.lstrip()


def _binary_kind(path: Path, head: bytes) -> FileKind:
    from lm.support import container

    try:
        if head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unzipped:
                is_arpa = _text_kind(path, _as_text(unzipped.read(_HEAD_BYTES)) or "") is NGRAM
            return NGRAM if is_arpa else BINARY
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return WORD if "word/document.xml" in archive.namelist() else BINARY
        if container.is_container(path):
            return _KIND_OF_CONTAINER.get(container.format_of(path) or "", MODEL_PART)
    except (InputError, EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile):
        # What is left of a model or an LM that was cut off may be replaced by a whole one.
        return next((kind for kind in (MODEL, NGRAM) if path.suffix.lower() in kind.suffixes), BINARY)
    return BINARY


def _text_kind(path: Path, text: str) -> FileKind:
    if kind := next((kind for sign, kind in _TEXT_SIGNS if re.match(sign, text)), None):
        return kind
    return _json_kind(path) if re.match(r'(\[\s*)?\{\s*"', text) else TEXT


def _json_kind(path: Path) -> FileKind:
    """Tell JSON files apart by their first row."""
    with path.open("rb") as file:
        line = next(filter(bytes.strip, iter(lambda: file.readline(_MAX_ROW_BYTES), b"")))
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        return JSON
    if not isinstance(row, dict) or "text" not in row or "reference" in row:
        return JSON
    if "audio_filepath" not in row or "words" in row:
        return JSON_TRANSCRIPTS
    return RECOGNISED_MANIFEST if "confidence" in row else MANIFEST
