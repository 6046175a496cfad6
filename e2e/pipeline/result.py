"""What `e2e.run` returns."""

import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from e2e.evaluation.report.verdict import Verdict

_LINE_WIDTH = 110
_LEGEND = "WER and CER are word and character error rates. RTF is the seconds of work for a second of audio."


@dataclass(frozen=True)
class SystemResult:
    """One system's result on the test set. Error rates are fractions: 0.05 is 5%.

    Attributes:
        name: The system's name in the table, such as ``beam + LM``.
        model: Its model file.
        config: The file of its tuned search settings, or None if it has the defaults.
        wer: The word error rate.
        cer: The character error rate.
        rtf: The real-time factor: the seconds that it took for each second of audio.
        folder: The folder with its transcripts and its full ``result.json``.
    """

    name: str
    model: Path
    config: Path | None
    wer: float
    cer: float
    rtf: float
    folder: Path


@dataclass(frozen=True)
class RunResult:
    """A finished run. It prints as the table and the conclusion that `e2e run` ends with.

    Attributes:
        folder: The run's folder. `e2e.load` opens it as the best system.
        best: The system that did best on the dev set.
        systems: All the systems that were tested, in the table's order.
        report: The HTML report.
        table: The systems' error rates, and which of their differences are significant.
        conclusion: A sentence on the best system, and on how sure its lead is.
        remark: What else a reader of the table has to know, or an empty string.
        verdict: The gain of a run that adapts, with the fields of ``verdict.json``. Otherwise None.
    """

    folder: Path
    best: SystemResult
    systems: tuple[SystemResult, ...]
    report: Path
    table: str
    conclusion: str
    remark: str = ""
    verdict: "Verdict | None" = None

    def __str__(self) -> str:
        table = f"{self.table}\n{_LEGEND}\n{self.remark}".rstrip()
        return f"{table}\n\n{textwrap.fill(self.conclusion, _LINE_WIDTH)}"
