"""What a run was asked to do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from e2e.audio.recording import audio_files
from e2e.data.sentences import read_sentences
from e2e.project.database import database_path
from e2e.recipes import find_recipe
from e2e.runtime import AUTO, Runtime
from lm.support.atomic import check_writable
from lm.support.errors import InputError

_ANY_DEVICE = Runtime(AUTO)


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """The arguments of `e2e.pipeline.api.run`, which describes them, with paths and the time parsed."""

    sources: Sequence[Path]
    out: Path
    start: str | None = None
    limit_seconds: int | None = None
    language: str | None = None
    metric: str | None = None
    tier: str | None = None
    text: str | None = None
    letters: str = ""
    recipe: str | Path | None = None
    overrides: Mapping[str, Any] | Sequence[str] = ()
    lm_text: Path | None = None
    lexicon: Path | None = None
    unlabeled: Path | None = None
    teacher: str | None = None
    keep_punctuation: bool = False
    streaming: bool = False
    baselines: bool = True
    skip_bad: bool = False
    overwrite: bool = False
    runtime: Runtime = _ANY_DEVICE

    def check(self) -> None:
        """Raise InputError for the mistakes that show at once, without importing torch."""
        if self.start and self.streaming:
            raise InputError(
                "--streaming trains from scratch, so it does not go with --from. An adapted model still "
                "works in e2e stream, an utterance at a time."
            )
        if self.start and self.teacher:
            raise InputError("--teacher trains a new, small model, so it does not go with --from.")
        if self.metric not in (None, "wer", "cer"):
            raise InputError(f"--metric is wer or cer, not {self.metric}.")
        if self.recipe:
            find_recipe(self.recipe)
        if self.lm_text:
            next(read_sentences(self.lm_text, str))
        if self.lexicon and not self.lexicon.is_file():
            raise InputError(f"{self.lexicon}: no such file.")
        if self.unlabeled and not self.unlabeled.exists():
            raise InputError(f"--unlabeled {self.unlabeled}: no such file or folder.")
        if self.unlabeled and not database_path(self.unlabeled):
            audio_files(str(self.unlabeled))
        check_writable(self.out)
        if self.out.is_file():
            raise InputError(f"{self.out}: is a file. Name a folder for the run.")
        if self.out.resolve() in (source.resolve() for source in self.sources):
            raise InputError(f"{self.out}: is where the corpus lies. Name another folder for the run.")
