"""A file of transcripts that is to be scored, or a folder with one for each recording."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from e2e.evaluation.results import HYPOTHESES
from e2e.formats import SUFFIXES, Segment, read_transcript
from e2e.formats.document import Document
from e2e.formats.formats import FORMATS, marked_format, read_segments
from e2e.formats.markup import dropped_notice, strip_markup
from lm.support.errors import InputError
from lm.support.textfile import numbered_lines

log = logging.getLogger(__name__)


@dataclass
class Source:
    """`format` is None until it is known. Only a reference keeps sclite's choices and ignored stretches."""

    path: Path
    format: str | None = None
    is_reference: bool = False
    keep_markup: bool = False

    def __post_init__(self) -> None:
        if (self.path / HYPOTHESES).is_file():
            self.path /= HYPOTHESES
        self._dropped: Counter[str] = Counter()
        if self.path.is_dir():
            self._files_format, self.format, self.all_lines = self.format, "folder", []
        else:
            self.all_lines = [line.rstrip() for _, line in numbered_lines(self.path)]
            self.format = self.format or marked_format(self.document())

    def document(self, detailed: bool = False) -> Document:
        field = "text" if self.is_reference else "pred_text"
        return Document(self.path, enumerate(self.all_lines, 1), field=field, detailed=detailed)

    @cached_property
    def first_words(self) -> list[str]:
        return [line.split(maxsplit=1)[0] for line in self.all_lines if line]

    @property
    def has_choices(self) -> bool:
        return self.is_reference and self.format in FORMATS and FORMATS[self.format].has_choices

    def segments(self, detailed: bool = False) -> list[Segment]:
        """With `detailed`, the words' times are read from JSON too."""
        found: Iterable[Segment]
        if self.format == "folder":
            found = self._from_files()
        elif self.has_choices:
            found = FORMATS[str(self.format)].parse(self.document(detailed))
        else:
            found = read_segments(self.document(detailed), str(self.format))
        if self.format == "kaldi" and (speakers := self._kaldi_speakers()):
            found = (Segment(s.text, speaker=speakers.get(str(s.id)), id=s.id, line=s.line) for s in found)
        self._dropped.clear()
        return list(found if self.keep_markup else map(self._spoken, found))

    def report_markup(self) -> None:
        if self._dropped:
            log.warning(dropped_notice(self.path, self._dropped))

    def _spoken(self, segment: Segment) -> Segment:
        if (text := strip_markup(segment.text, self._dropped)) == segment.text:
            return segment
        words = (replace(word, text=strip_markup(word.text)) for word in segment.words)
        return replace(segment, text=text, words=tuple(word for word in words if word.text))

    def _kaldi_speakers(self) -> dict[str, str]:
        table = self.path.with_name("utt2spk")
        rows = (line.split() for _, line in numbered_lines(table)) if table.is_file() else ()
        return {row[0]: row[1] for row in rows if len(row) == 2}

    def _from_files(self) -> list[Segment]:
        files = [
            path for path in self.path.iterdir() if path.suffix.lower() in SUFFIXES and path.name[0] != "."
        ]
        if not files:
            raise InputError(f"{self.path}: is a folder with neither {HYPOTHESES} nor transcripts in it.")
        files.sort(key=lambda path: (path.stem, -SUFFIXES.index(path.suffix.lower())))
        return [
            replace(segment, id=None, recording=segment.recording or stem)
            for stem, path in {path.stem: path for path in files}.items()
            for segment in read_transcript(path, self._files_format) or [Segment("")]
        ]
