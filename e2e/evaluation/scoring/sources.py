"""One side of a scoring: a transcript file, or a folder with a file for each recording."""

import logging
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from e2e.evaluation.results import HYPOTHESES_FILE
from e2e.formats import SUFFIXES, Segment, read_transcript, rttm
from e2e.formats.document import Document, unescape_id
from e2e.formats.markup import dropped_notice, strip_markup
from e2e.formats.reading import FORMATS, marked_format, read_segments
from lm.support.errors import InputError, did_you_mean
from lm.support.textfile import numbered_lines

log = logging.getLogger(__name__)


@dataclass
class Source:
    """The references, or one system's hypotheses. A folder that `evaluate` wrote means its ``hyp.jsonl``.

    Args:
        format: None means detect it. It stays None for bare lines of words, since only the other files can
            tell Kaldi text from plain lines. For a folder it becomes ``folder``, unless it is ``rttm``.
        is_reference: Only a reference keeps sclite's alternatives and ignored regions.
        keep_markup: Score marks such as ``[NOISE]`` as words, instead of dropping them.
    """

    path: Path
    format: str | None = None
    is_reference: bool = False
    keep_markup: bool = False

    def __post_init__(self) -> None:
        if self.format and self.format not in (*FORMATS, "rttm"):
            raise InputError(f"{self.format} is not a transcript format.{did_you_mean(self.format, FORMATS)}")
        if (self.path / HYPOTHESES_FILE).is_file():
            self.path /= HYPOTHESES_FILE
        self._dropped_markup: Counter[str] = Counter()
        self._parsed: dict[tuple[str | None, bool], list[Segment]] = {}
        if self.path.is_dir():
            self._files_format = self.format
            has_only_rttm = self._files([rttm.SUFFIX]) and not self._files(SUFFIXES)
            self.format = "rttm" if self.format == "rttm" or has_only_rttm else "folder"
            self.all_lines: list[str] = []
        else:
            self.all_lines = [line.rstrip() for _, line in numbered_lines(self.path)]
            if not self.format:
                self.format = "rttm" if rttm.is_rttm(self.document()) else marked_format(self.document())

    def document(self, with_word_times: bool = False) -> Document:
        """Return the lines for a format's parser. In a hypothesis, NeMo's ``pred_text`` is preferred."""
        field = "text" if self.is_reference else "pred_text"
        return Document(self.path, enumerate(self.all_lines, 1), field=field, detailed=with_word_times)

    @cached_property
    def first_words(self) -> list[str]:
        """The first word of each line, which in Kaldi text is the utterance id."""
        return [unescape_id(line.split(maxsplit=1)[0]) for line in self.all_lines if line]

    @property
    def allows_alternatives(self) -> bool:
        """Whether the texts may hold sclite's alternatives and optional words."""
        return self.is_reference and self.format in FORMATS and FORMATS[self.format].has_choices

    def segments(self, with_word_times: bool = False) -> list[Segment]:
        """Parse the transcripts. Word times in JSON take long to read, so they are read only on request."""
        if (key := (self.format, with_word_times)) not in self._parsed:
            self._parsed[key] = self._read_turns() if self.format == "rttm" else self._parse(with_word_times)
        return self._parsed[key]

    def _read_turns(self) -> list[Segment]:
        if self.path.is_dir():
            return [turn for path in self._files([rttm.SUFFIX]) for turn in rttm.read_turns(path)]
        return list(rttm.read_rttm(self.document()))

    def _parse(self, with_word_times: bool) -> list[Segment]:
        segments: Iterable[Segment]
        if self.format == "folder":
            segments = self._read_folder()
        elif self.allows_alternatives:
            segments = FORMATS[str(self.format)].parse(self.document(with_word_times))
        else:
            segments = read_segments(self.document(with_word_times), str(self.format))
        if self.format == "kaldi" and (speakers := self._kaldi_speakers()):
            segments = (
                Segment(row.text, speaker=speakers.get(str(row.id)), id=row.id, line=row.line)
                for row in segments
            )
        self._dropped_markup.clear()
        return list(segments if self.keep_markup else map(self._without_markup, segments))

    def warn_of_dropped_markup(self) -> None:
        if self._dropped_markup:
            log.warning(dropped_notice(self.path, self._dropped_markup))

    def _without_markup(self, segment: Segment) -> Segment:
        if (text := strip_markup(segment.text, self._dropped_markup)) == segment.text:
            return segment
        words = (replace(word, text=strip_markup(word.text)) for word in segment.words)
        return replace(segment, text=text, words=tuple(word for word in words if word.text))

    def _kaldi_speakers(self) -> dict[str, str]:
        """Read the ``utt2spk`` beside the file, if there is one."""
        table = self.path.with_name("utt2spk")
        rows = (line.split() for _, line in numbered_lines(table)) if table.is_file() else ()
        return {row[0]: row[1] for row in rows if len(row) == 2}

    def _files(self, suffixes: Container[str]) -> list[Path]:
        """Return the folder's files that have one of the suffixes and are not hidden."""
        paths = sorted(self.path.iterdir())
        return [path for path in paths if path.suffix.lower() in suffixes and path.name[0] != "."]

    def _read_folder(self) -> list[Segment]:
        """Read one file for each recording. Of files with one stem, the first suffix in `SUFFIXES` wins."""
        if not (files := self._files(SUFFIXES)):
            raise InputError(
                f"{self.path}: is a folder with neither {HYPOTHESES_FILE} nor transcripts in it."
            )
        files.sort(key=lambda path: (path.stem, -SUFFIXES.index(path.suffix.lower())))
        return [
            replace(segment, id=None, recording=segment.recording or stem)
            for stem, path in {path.stem: path for path in files}.items()
            for segment in read_transcript(path, self._files_format) or [Segment("")]
        ]
