"""The verdict on adapting: the untouched and the adapted model on the same test clips, in plain words."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from e2e.evaluation.confidence import ConfidenceQuality
from e2e.evaluation.progress import format_duration
from e2e.evaluation.report.standings import Comparison
from e2e.evaluation.report.tables import format_interval
from lm.support.atomic import write_text

VERSION = 1
_MIN_DATA_FACTOR = 2.0  # a test set that is any smaller would hardly be a new test
_MAX_DATA_FACTOR = 100.0  # a difference that needs more is too small to matter


@dataclass(frozen=True)
class Verdict:
    """What adapting gained on the test set. Rates are fractions. ``verdict.json`` has these fields.

    Attributes:
        metric: ``wer`` or ``cer``.
        chosen: The name of the system that the run keeps.
        keeps_untouched: Whether that is the untouched model, because nothing beat it on dev.
        untouched: The untouched model's error rate.
        adapted: The error rate of the chosen system, or of the best trained one if the untouched was kept.
        gain: `untouched` minus `adapted`.
        gain_ci95: Its 95% confidence interval, by a paired bootstrap.
        is_significant: Whether the gain or loss can be told from chance.
        utterances, words, audio_seconds: The size of the test that both systems took.
        words_to_settle: The test words that would tell a difference of this size from chance. None if it is
            significant already, or too small for any test set.
        training_seconds: The time of all the training stages.
        confidence: How well the chosen system's confidences find its errors, if it made any.
    """

    metric: str
    chosen: str
    keeps_untouched: bool
    untouched: float
    adapted: float
    gain: float
    gain_ci95: tuple[float, float]
    is_significant: bool
    utterances: int
    words: int
    audio_seconds: float
    words_to_settle: int | None
    training_seconds: float
    confidence: ConfidenceQuality | None

    @classmethod
    def of(cls, standings: Comparison, untouched: int, adapted: int, training_seconds: float) -> Self:
        """Compare the systems with these two indices."""
        assert standings.chosen is not None
        difference = standings.differences[untouched, adapted]
        result = standings.systems[adapted].result
        factor = max(_MIN_DATA_FACTOR, difference.data_factor_to_settle)
        can_be_settled = not difference.is_significant and factor <= _MAX_DATA_FACTOR
        return cls(
            metric=standings.metric.name,
            chosen=standings.names[standings.chosen],
            keeps_untouched=standings.chosen == untouched,
            untouched=standings.systems[untouched].scores.rate,
            adapted=standings.systems[adapted].scores.rate,
            gain=difference.value,
            gain_ci95=(difference.low, difference.high),
            is_significant=difference.is_significant,
            utterances=result["utterances"],
            words=result["words"],
            audio_seconds=result["audio_seconds"],
            words_to_settle=_round_up(factor * result["words"]) if can_be_settled else None,
            training_seconds=training_seconds,
            confidence=ConfidenceQuality.of(standings.systems[standings.chosen]),
        )

    def save(self, path: Path) -> None:
        content = {"version": VERSION, **asdict(self), "text": str(self)}
        write_text(path, json.dumps(content, ensure_ascii=False, indent=2) + "\n")

    def __str__(self) -> str:
        unit = "words" if self.metric == "wer" else "characters"
        reason = "since nothing clearly beat it" if self.keeps_untouched else "which did best"
        sentences = [
            self._headline(),
            f"On {self.utterances:,} test clips ({self.words:,} words) that training never saw, the "
            f"untouched model got {self.untouched:.2%} of the {unit} wrong, and the adapted one "
            f"{self.adapted:.2%}.",
            f"The gain is {100 * self.gain:.2f} points (95% confidence interval "
            f"{format_interval(self.gain_ci95)}), {self._certainty()}",
            f"Training took {format_duration(self.training_seconds)}.",
            f"The run keeps “{self.chosen}”, {reason} on dev (the clips held out for choosing).",
        ]
        return " ".join([*sentences, str(self.confidence)] if self.confidence else sentences)

    def _headline(self) -> str:
        if not self.is_significant:
            return "This test cannot tell whether adapting helped."
        if self.gain < 0:
            return "Adapting did not help: the adapted model makes more errors."
        return f"Adapting helped: {self.gain / self.untouched:.0%} fewer errors."

    def _certainty(self) -> str:
        if self.is_significant:
            return "which is too far from zero to be chance."
        if self.words_to_settle is None:
            return (
                "which could be chance. It is too near zero for a test set of any practical size to settle."
            )
        speech = format_duration(self.audio_seconds * self.words_to_settle / max(self.words, 1))
        return (
            f"which could be chance. A test set of about {self.words_to_settle:,} words ({speech} of "
            "transcribed speech) would settle it."
        )


def _round_up(count: float) -> int:
    """Round up to two significant digits."""
    step = 10 ** max(0, len(str(int(count))) - 2)
    return step * math.ceil(count / step)
