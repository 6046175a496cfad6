"""`run`: the command `e2e run` as a Python function."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from e2e.console import show_progress
from e2e.data.sources import source_paths
from e2e.pipeline.clock import Clock
from e2e.pipeline.request import RunRequest
from e2e.pipeline.result import RunResult, SystemResult
from e2e.runtime import AUTO, Runtime
from e2e.training.durations import parse_duration

__all__ = ["RunResult", "SystemResult", "run"]


def run(
    source: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    start: str | Path | None = None,
    time: str | float | timedelta | None = None,
    language: str | None = None,
    recipe: str | Path | None = None,
    overrides: Mapping[str, Any] | Sequence[str] | None = None,
    lm_text: str | Path | None = None,
    lexicon: str | Path | None = None,
    keep_punctuation: bool = False,
    streaming: bool = False,
    baselines: bool = True,
    skip_bad: bool = False,
    overwrite: bool = False,
    device: str = AUTO,
    precision: str = AUTO,
    metric: str | None = None,
    tier: str | None = None,
    text: str | None = None,
    letters: str = "",
    unlabeled: str | Path | None = None,
    teacher: str | Path | None = None,
    progress: bool = False,
) -> RunResult:
    """Prepare a corpus, train or adapt a model, build a language model, tune, test and report.

    Calling it again resumes a run that was stopped, and does nothing anew in one that has finished::

        result = e2e.run("my-folder", "run", start="openai/whisper-base", time="15m")
        print(result.best.name, result.best.wer)
        model = e2e.load(result.folder)

    Args:
        source: A corpus in any layout that `e2e.prepare` reads, or a list of them.
        out: The folder for all that the run makes.
        start: The model to adapt (``--from``): a Hugging Face name or folder, a model file or a run's
            folder. Without it, a network is trained from scratch.
        time: The limit for the whole run: seconds, a timedelta, or text such as ``15m``. Without it,
            adapting takes ten minutes or one pass, and training from scratch as long as its epochs take.
        language: The code of the spoken language, such as ``fr``. Whisper can detect it.
        recipe: A training recipe's file or name (``--config``). By default the run chooses the settings.
        overrides: Options of ``e2e fit`` by dotted key, such as ``{"trainer.max_epochs": 10}``, or as
            ``--key=value`` strings.
        lm_text: A text file for the language model, beside the training transcripts.
        lexicon: A file of pronunciations for the HMM and DTW.
        keep_punctuation: Learn the transcripts' capitals and punctuation.
        streaming: Train a model for live recognition. It does not go with `start`.
        baselines: Also train the HMM and DTW, where they suit the corpus and there is time.
        skip_bad: Leave out bad recordings and transcripts instead of stopping.
        overwrite: Replace a model in `out` that was trained on other data or with other settings.
        device: Where the networks are trained, tuned and tested: ``cpu``, ``cuda``, ``cuda:N`` or ``mps``.
            ``auto`` takes CUDA, then MPS, then the CPU.
        precision: ``float32``, ``bfloat16``, ``float16`` or ``int8``, which applies to recognition alone.
            ``auto`` takes the fastest that keeps the accuracy.
        metric: ``wer`` or ``cer``: the errors that choose between systems. By default it is characters for a
            script without spaces, and for a language that the starting model gets mostly wrong.
        tier: The ELAN or Praat tier that holds the transcripts, as in `e2e.prepare`.
        text: The pattern of the transcript files, or their column, as in `e2e.prepare`.
        letters: Punctuation that is a letter in this language, such as an apostrophe.
        unlabeled: A folder of recordings without transcripts. The model also trains on its own confident
            transcripts of them, which is kept only if the dev set gains.
        teacher: A model that transcribes `unlabeled` in its place. A new network then trains on the corpus's
            transcripts and the teacher's. It does not go with `start`.
        progress: Print progress and warnings on standard error.

    Raises:
        InputError: An argument or the corpus is bad, the time is too short, or `out` holds another run.
    """
    request = RunRequest(
        sources=source_paths(source),
        out=Path(out),
        start=str(start) if start else None,
        limit_seconds=None if time is None else max(1, round(parse_duration(time))),
        language=language or None,
        metric=metric,
        tier=tier,
        text=text,
        letters=letters,
        recipe=recipe,
        overrides=overrides or (),
        lm_text=Path(lm_text) if lm_text else None,
        lexicon=Path(lexicon) if lexicon else None,
        unlabeled=Path(unlabeled) if unlabeled else None,
        teacher=str(teacher) if teacher else None,
        keep_punctuation=keep_punctuation,
        streaming=streaming,
        baselines=baselines,
        skip_bad=skip_bad,
        overwrite=overwrite,
        runtime=Runtime(device, precision),
    )
    clock = Clock(request.limit_seconds)
    with show_progress(progress):
        request.check()
        # This imports torch and Lightning, whose seconds count against the time limit.
        from e2e.pipeline.execution import execute

        return execute(request, clock)
