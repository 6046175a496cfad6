"""A file on its way through a parser. It is read once, so it may be a pipe, or too large for memory."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from lm.support.errors import InputError
from lm.support.textfile import MAX_TEXT, numbered_lines

CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d{1,9})?"
_SAMPLE_LINES, _SAMPLE_WIDTH = 200, 2000
_COMMENT = ";;"


class Document:
    """`sample` is what formats are told by: the first lines that are neither blank nor NIST's comments.

    A JSON row's text is under `field`, or else ``text``. Its words and parts are read only if `detailed`.
    """

    def __init__(
        self,
        path: str | Path,
        lines: Iterable[tuple[int, str]] | None = None,
        problems: list[str] | None = None,
        field: str = "text",
        detailed: bool = True,
    ) -> None:
        self.path, self.field, self.detailed, self._problems = Path(path), field, detailed, problems
        self.suffix = Path(self.path.name.lower().removesuffix(".gz")).suffix
        rest, start = iter(numbered_lines(path) if lines is None else lines), []
        self.numbered_sample: list[tuple[int, str]] = []
        for number, line in rest:
            start.append((number, line))
            if (line := line.strip()) and not line.startswith(_COMMENT):
                if len(line) > _SAMPLE_WIDTH:
                    line = f"{line[: _SAMPLE_WIDTH // 2]} {line[-_SAMPLE_WIDTH // 2 :]}"
                self.numbered_sample.append((number, line))
            if len(self.numbered_sample) == _SAMPLE_LINES or len(start) == 100 * _SAMPLE_LINES:
                break
        self.sample = [line for _, line in self.numbered_sample]
        self.first = self.sample[0] if self.sample else ""
        self.lines = chain(start, rest)

    def mostly(self, fits: Callable[[str], object]) -> bool:
        return sum(1 for line in self.sample if fits(line)) * 2 > len(self.sample)

    def filled(self) -> Iterator[tuple[int, str]]:
        """The lines that are neither blank nor comments, stripped."""
        for number, line in self.lines:
            if (line := line.strip()) and not line.startswith(_COMMENT):
                yield number, line

    def each(self, parse: Callable[[str, int], Segment | None]) -> Iterator[Segment]:
        """A segment from each filled line and its number."""
        for number, line in self.filled():
            try:
                if segment := parse(line, number):
                    yield segment
            except InputError as error:
                self.fault(number, error)

    def text(self) -> str:
        lines, size = [], 0
        for _, line in self.lines:
            lines.append(line + "\n")
            if (size := size + len(line) + 1) > MAX_TEXT:
                raise InputError(f"{self.path}: is longer than {MAX_TEXT:,} characters. Cut it into parts.")
        return "".join(lines)

    def place(self, number: int | None) -> str:
        return f"{self.path}:{number}" if number else str(self.path)

    def fault(self, number: int, cause: object) -> None:
        """One segment is bad. Where problems are collected, the others are still read."""
        if self._problems is None:
            raise InputError(f"{self.place(number)}: {cause}") from None
        self._problems.append(f"{self.place(number)}: {cause}")

    @contextmanager
    def at(self, number: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.fault(number, error)


def times(start: object, end: object) -> tuple[float, float]:
    first, last = parse_seconds(start, "start"), parse_seconds(end, "end")
    if first is None or last is None:
        raise InputError("the segment lacks its start or its end.")
    if last < first:
        raise InputError(f"the segment ends at {last:g} s, which is not after its start at {first:g} s.")
    return first, last
