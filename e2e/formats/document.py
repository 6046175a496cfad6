"""A transcript file that is being parsed. It is read only once, so it may be a pipe or very large."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from e2e.formats.docx_text import docx_lines
from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from lm.support.errors import InputError
from lm.support.textfile import MAX_TEXT, numbered_lines

CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d{1,9})?"
"""The pattern of a time such as ``1:02`` or ``01:02:03,500``."""
_SAMPLE_LINES = 200
_SAMPLE_LINE_CHARACTERS = 2000  # a longer line is sampled by its two ends
_MAX_LINES_TO_SAMPLE = 100 * _SAMPLE_LINES
_NIST_COMMENT = ";;"


class AmbiguousTextError(InputError):
    """Two texts could be the transcript of the same audio. Leaving out bad files is no answer to that."""


def transcript_lines(path: str | Path) -> Iterable[tuple[int, str]]:
    """Return the numbered lines of a text file or a Word document."""
    return enumerate(docx_lines(path), 1) if str(path).lower().endswith(".docx") else numbered_lines(path)


class Document:
    """A transcript file's numbered `lines`, and a `sample` of them from which its format is detected.

    The sample holds the first lines that are neither blank nor NIST comments, stripped.

    Args:
        path: The file.
        lines: Its numbered lines, if the caller has read them already.
        problems: A list that collects the errors of single segments. Without it, the first one is raised.
        field: The key of the text in a JSON row. A row that lacks it is read from ``text``.
        detailed: Whether to read a JSON row's words and parts too.
        tier: The tiers to read from an ELAN or Praat file: names or globs, separated by commas.

    Attributes:
        tiers_read: The names of the tiers that the text was taken from, once the file has been parsed.
    """

    def __init__(
        self,
        path: str | Path,
        lines: Iterable[tuple[int, str]] | None = None,
        problems: list[str] | None = None,
        field: str = "text",
        detailed: bool = True,
        tier: str | None = None,
    ) -> None:
        self.path = Path(path)
        self.field = field
        self.detailed = detailed
        self.tier = tier
        self.tiers_read: list[str] = []
        self._problems = problems
        self.suffix = Path(self.path.name.lower().removesuffix(".gz")).suffix
        unread = iter(transcript_lines(path) if lines is None else lines)
        already_read = []
        self.numbered_sample: list[tuple[int, str]] = []
        for number, line in unread:
            already_read.append((number, line))
            if (line := line.strip()) and not line.startswith(_NIST_COMMENT):
                if len(line) > _SAMPLE_LINE_CHARACTERS:
                    half = _SAMPLE_LINE_CHARACTERS // 2
                    line = f"{line[:half]} {line[-half:]}"
                self.numbered_sample.append((number, line))
            if len(self.numbered_sample) == _SAMPLE_LINES or len(already_read) == _MAX_LINES_TO_SAMPLE:
                break
        self.sample = [line for _, line in self.numbered_sample]
        self.first_line = self.sample[0] if self.sample else ""
        self.lines = chain(already_read, unread)

    def most_lines_match(self, matches: Callable[[str], object]) -> bool:
        """Return whether more than half of the sample's lines match."""
        return sum(1 for line in self.sample if matches(line)) * 2 > len(self.sample)

    def content_lines(self) -> Iterator[tuple[int, str]]:
        """Yield the numbered lines that are neither blank nor comments, stripped."""
        for number, line in self.lines:
            if (line := line.strip()) and not line.startswith(_NIST_COMMENT):
                yield number, line

    def parse_lines(self, parse: Callable[[str, int], Segment | None]) -> Iterator[Segment]:
        """Yield what `parse` makes of each content line and its number, and report its errors."""
        for number, line in self.content_lines():
            try:
                if segment := parse(line, number):
                    yield segment
            except InputError as error:
                self.report_error(number, error)

    def text(self) -> str:
        """Return the whole file, for a format that cannot be parsed line by line."""
        lines = []
        size = 0
        for _, line in self.lines:
            lines.append(line + "\n")
            size += len(line) + 1
            if size > MAX_TEXT:
                raise InputError(f"{self.path}: is longer than {MAX_TEXT:,} characters. Cut it into parts.")
        return "".join(lines)

    def location(self, number: int | None) -> str:
        """Return ``path:number`` for a message, or only the path if the line is not known."""
        return f"{self.path}:{number}" if number else str(self.path)

    def report_error(self, number: int, cause: object) -> None:
        """Raise InputError for a faulty segment or, if problems are collected, note it and return."""
        if self._problems is None:
            raise InputError(f"{self.location(number)}: {cause}") from None
        self._problems.append(f"{self.location(number)}: {cause}")

    @contextmanager
    def errors_at(self, number: int) -> Iterator[None]:
        """Report an InputError that the block raises as an error of the line `number`."""
        try:
            yield
        except InputError as error:
            self.report_error(number, error)


def escape_id(name: str) -> str:
    """Return an id as it can start a line. One that starts like a comment gets a backslash before it."""
    return f"\\{name}" if name.lstrip("\\").startswith(_NIST_COMMENT) else name


def unescape_id(field: str) -> str:
    """Undo `escape_id`."""
    return field.removeprefix("\\") if field.lstrip("\\").startswith(_NIST_COMMENT) else field


def parse_times(start: object, end: object) -> tuple[float, float]:
    """Parse a segment's start and end as seconds. Raises InputError if they are missing or reversed."""
    first, last = parse_seconds(start, "start"), parse_seconds(end, "end")
    if first is None or last is None:
        raise InputError("the segment lacks its start or its end.")
    if last < first:
        raise InputError(f"the segment ends at {last:g} s, which is not after its start at {first:g} s.")
    return first, last
