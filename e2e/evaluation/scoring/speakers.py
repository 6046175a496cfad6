"""Scoring who said what: the DER and the cpWER of two files, over all their recordings."""

import logging
import math
from dataclasses import dataclass, fields, replace
from importlib.util import find_spec
from itertools import pairwise

import numpy as np

from e2e.evaluation.results import HYPOTHESES_FILE
from e2e.evaluation.scoring.diarization import diarization_errors, permutation_errors
from e2e.evaluation.scoring.rates import Metric
from e2e.evaluation.scoring.recordings import group_by_recording
from e2e.evaluation.scoring.resegmentation import drop_ignored_words
from e2e.evaluation.scoring.rules import TextRules
from e2e.evaluation.scoring.sources import Source
from e2e.formats import Segment
from e2e.formats.alternatives import first_alternative
from e2e.formats.nist import is_ignored
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_FORMATS_WITHOUT_TURNS = ("kaldi", "trn", "ctm")
_ROUNDING_SECONDS = 0.011  # Turns that only touch may overlap by this much once their times are rounded.

_Recordings = dict[str, tuple[list[Segment], list[Segment]]]
"""The reference's and the hypothesis's segments of each recording."""


@dataclass(frozen=True, kw_only=True)
class SpeakerScores:
    """How well the speakers were told apart. Rates are fractions, and None where the files cannot give them.

    Attributes:
        der: The diarization error rate, which is the sum of the next three.
        missed, false_alarm, confusion: The time with too few, too many and wrong speakers.
        speech_seconds: The reference's scored speech, by which those are divided.
        collar: The seconds on each side of a reference turn's start and end that were not scored.
        cpwer: The concatenated minimum-permutation word error rate.
    """

    der: float | None = None
    missed: float | None = None
    false_alarm: float | None = None
    confusion: float | None = None
    speech_seconds: float | None = None
    collar: float | None = None
    cpwer: float | None = None

    def speaker_summary(self) -> dict[str, float]:
        """Return the fields above that have a value."""
        values = {each.name: getattr(self, each.name) for each in fields(SpeakerScores)}
        return {name: value for name, value in values.items() if value is not None}

    def __str__(self) -> str:
        lines = []
        if self.der is not None:
            collar = f"a collar of {self.collar:g} s on each side" if self.collar else "no collar"
            lines += [
                f"DER {self.der:8.2%}  {self.missed:.2%} missed, {self.false_alarm:.2%} false alarm, "
                f"{self.confusion:.2%} speaker confusion",
                f"{'':14}in {self.speech_seconds:,.1f} s of speech, with overlap scored and {collar}",
            ]
        if self.cpwer is not None:
            lines.append(f"cpWER {self.cpwer:6.2%}  the WER when a word must also have the right speaker")
        return "\n".join(lines)


def score_speakers(
    references: Source, hypotheses: Source, rules: TextRules, collar: float | None, allow_missing: bool
) -> SpeakerScores:
    """Return the DER if both files have speakers with times, and the cpWER if both have speakers with words.

    An RTTM file or a `collar` asks for the DER, so then it is an InputError if there can be none.
    """
    if collar is not None and not 0 <= collar < math.inf:
        raise InputError(f"The collar must be a number of seconds from 0 up, not {collar}.")
    sources = [references, hypotheses]
    has_rttm = any(source.format == "rttm" for source in sources)
    needs_der = has_rttm or collar is not None
    if not needs_der and not _may_have_turns(sources):
        return SpeakerScores()
    files = [_turns(source) for source in sources]
    untimed = [
        source
        for source, file in zip(sources, files, strict=True)
        if not all(turn.speaker and None not in (turn.start, turn.end) for turn in file)
    ]
    if needs_der and untimed:
        raise InputError(
            f"{untimed[0].path}: the DER needs a speaker, a start and an end for every segment, and this "
            "file lacks some. Give RTTM, STM, or another transcript that has them."
        )
    if not needs_der and not _are_conversations(files):
        return SpeakerScores()
    recordings = _recordings(sources, files, allow_missing or not has_rttm, warns=has_rttm)
    scores = SpeakerScores() if untimed else _der(sources, recordings, collar or 0.0)
    if needs_der and scores.der is None:
        raise InputError(
            f"{references.path}: has no speech to score{' outside the collars' if collar else ''}."
        )
    return scores if has_rttm else replace(scores, cpwer=_cpwer(recordings, rules))


def _may_have_turns(sources: list[Source]) -> bool:
    """Whether the files may say who spoke. In a folder from `evaluate`, the speakers are the reference's."""
    if find_spec("scipy") is None:  # The small install lacks it, and scores only the words.
        return False
    return not any(
        source.format in _FORMATS_WITHOUT_TURNS or source.path.name == HYPOTHESES_FILE for source in sources
    )


def _are_conversations(files: list[list[Segment]]) -> bool:
    """Whether both files name their speakers, and are not just lists of clips with one speaker each."""
    if not all(any(turn.speaker for turn in file) for file in files):
        return False
    fewest, most = sorted(len({turn.recording or turn.id for turn in file} - {None}) for file in files)
    if fewest == 0 and most > 1:  # Lines were matched with clips by their position.
        return False
    if not any(turn.id for turn in files[0]):
        return True
    speakers = [{(turn.recording or turn.id, turn.speaker) for turn in file} for file in files]
    are_located = all(turn.recording for file in files for turn in file)
    return are_located and any(len(pairs) > len(dict(pairs)) for pairs in speakers)


def _turns(source: Source) -> list[Segment]:
    """Return a file's segments, or their parts if those name the speakers, as a JSON transcript's do."""
    if source.format == "rttm":
        return source.segments()
    source.format = source.format or "plain"
    has_parts = "json" in str(source.format) and any('"segments"' in line for line in source.all_lines)
    turns = []
    for segment in source.segments(with_word_times=has_parts):
        if any(part.speaker for part in segment.parts):
            turns += [replace(part, recording=segment.recording or segment.id) for part in segment.parts]
        elif source.allows_alternatives and "{" in segment.text:
            turns.append(replace(segment, text=first_alternative(segment.text)))
        else:
            turns.append(segment)
    return [turn for turn in turns if turn.text]


def _recordings(
    sources: list[Source], files: list[list[Segment]], allow_missing: bool, warns: bool
) -> _Recordings:
    """Pair the two files' segments by recording, and refuse files that are about different ones."""
    tracks = group_by_recording(sources, files)
    recordings = {name: (track.get(0, []), track.get(1, [])) for name, track in tracks.items()}
    for index, source in enumerate(sources):
        if missing := [name for name, sides in recordings.items() if not sides[index]]:
            problem = f"{source.path}: has no turns for {abbreviated_list(missing)}."
            # RTTM has no way to say that a system found no speech in a recording.
            if not allow_missing and index == 0:
                raise InputError(
                    f"{problem} Name the recordings alike in both files, or count them as silent with "
                    "--allow-missing."
                )
            if warns:
                log.warning(f"{problem} That counts as silence.")
    return recordings


def _der(sources: list[Source], recordings: _Recordings, collar: float) -> SpeakerScores:
    totals = np.zeros(4)
    for reference, hypothesis in recordings.values():
        ignored = [turn.span for turn in reference if is_ignored(turn.text)]
        totals += diarization_errors(_without_ignored(reference), hypothesis, collar, ignored)
    *errors, speech = totals.tolist()
    if not speech:
        return SpeakerScores()
    for index, source in enumerate(sources):
        if count := sum(_count_self_overlaps(sides[index]) for sides in recordings.values()):
            log.warning(
                f"{source.path}: {count:,} turns overlap another of the same speaker, so the DER counts that "
                "time twice. Merge them if they are one turn."
            )
    missed, false_alarm, confusion = (seconds / speech for seconds in errors)
    return SpeakerScores(
        der=missed + false_alarm + confusion,
        missed=missed,
        false_alarm=false_alarm,
        confusion=confusion,
        speech_seconds=speech,
        collar=collar,
    )


def _cpwer(recordings: _Recordings, rules: TextRules) -> float:
    metric = Metric.for_references([turn.text for reference, _ in recordings.values() for turn in reference])
    totals = np.zeros(2, np.int64)
    for reference, hypothesis in recordings.values():
        ignored = [turn for turn in reference if is_ignored(turn.text)]
        totals += permutation_errors(
            _without_ignored(reference), drop_ignored_words(ignored, hypothesis), rules, metric
        )
    errors, length = totals.tolist()
    return float(errors / max(length, 1))


def _without_ignored(turns: list[Segment]) -> list[Segment]:
    return [turn for turn in turns if not is_ignored(turn.text)]


def _count_self_overlaps(turns: list[Segment]) -> int:
    ordered = sorted((str(turn.speaker), *turn.span) for turn in turns)
    return sum(
        speaker == next_speaker and end - next_start > _ROUNDING_SECONDS
        for (speaker, _, end), (next_speaker, next_start, _) in pairwise(ordered)
    )
