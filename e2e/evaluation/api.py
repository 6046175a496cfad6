"""`score`, `evaluate` and `tune` for Python callers. The commands of the same names call these.

Whatever needs a model is imported on use, so that `score` loads neither torch nor an audio library.
"""

import os
from collections.abc import Iterable, Mapping, Set
from contextlib import nullcontext
from dataclasses import InitVar, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from e2e.console import show_progress
from e2e.evaluation.report import tables
from e2e.evaluation.scoring.matching import pair_files, pair_texts
from e2e.evaluation.scoring.rates import Edit, Pair, Scores
from e2e.evaluation.scoring.rules import TextRules
from e2e.evaluation.scoring.sources import Source
from e2e.evaluation.scoring.speakers import SpeakerScores, score_speakers
from e2e.hypothesis import Hypothesis
from e2e.outputs import kinds
from e2e.outputs.guard import check_output
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.evaluation.tuning.tuner import TuningResult
    from e2e.recognizers.base import Recognizer
    from e2e.search.settings import SearchSettings

__all__ = ["EvaluationResult", "ScoreResult", "SpeakerScores", "evaluate", "score", "tune"]


@dataclass(frozen=True)
class ScoreResult(SpeakerScores):
    """Error rates and counts, named as in ``result.json``. Rates are fractions: 0.5 is 50%.

    If both files name their speakers, the fields of `SpeakerScores`, such as `cpwer`, have values too.

    Attributes:
        wer, cer, ser: The word, character and sentence error rates.
        wer_ci95, cer_ci95: The 95% bootstrap intervals, as (low, high).
        substitutions, deletions, insertions: The word errors of each kind.
        words, characters, utterances: The size of the references.
        sentence_errors: The number of utterances with any error.
        headline: The rate to quote, which is CER for a script that has no spaces between words.
        wer_binomial_ci95, cer_binomial_ci95: The 95% intervals if every error were independent.
        speakers: For each speaker, the headline rate and its counts.
        scores: The normalised texts (`scores.pairs`) and the errors (`scores.errors`) of each utterance.
    """

    wer: float
    cer: float
    ser: float
    wer_ci95: tuple[float, float]
    cer_ci95: tuple[float, float]
    substitutions: int
    deletions: int
    insertions: int
    words: int
    characters: int
    utterances: int
    sentence_errors: int
    headline: Literal["wer", "cer"]
    wer_binomial_ci95: tuple[float, float] = field(repr=False)
    cer_binomial_ci95: tuple[float, float] = field(repr=False)
    speakers: dict[str, dict[str, float]] = field(repr=False)
    scores: Scores = field(repr=False, compare=False)
    _inputs: InitVar[tuple[Path, ...]] = field(default=(), kw_only=True)

    def __post_init__(self, _inputs: tuple[Path, ...]) -> None:
        object.__setattr__(self, "_input_files", _inputs)  # for the guard, and no part of the result

    def confusions(self, count: int = 10) -> list[tuple[Edit, int]]:
        """Return the `count` commonest errors, each with the number of times that it was made."""
        return self.scores.confusions(count)

    def alignments(self) -> dict[str, list[Edit]]:
        """Return the alignment of each utterance's reference with its hypothesis, by utterance id."""
        return {pair.id: self.scores.metric.align(pair) for pair in self.scores.pairs}

    def save_csv(self, path: str | Path) -> None:
        """Write a row for each utterance, with its texts and its number of errors."""
        check_output(path, kinds.TABLE, vars(self).get("_input_files", ()))
        tables.write_utterance_csv(path, self.scores)

    def __str__(self) -> str:
        return "\n".join(filter(None, [tables.summary_text(self.scores.summary()), super().__str__()]))


@dataclass(frozen=True)
class EvaluationResult(ScoreResult):
    """The error rates of a model on a manifest, with its speed and its hypotheses.

    Attributes:
        name: What ``e2e compare`` calls this system.
        rtf: The real-time factor, `decode_seconds` divided by `audio_seconds`.
        decode_seconds: The wall time from samples to words, without loading and warm-up.
        audio_seconds: The length of the audio.
        settings: The search settings, with the model's defaults filled in.
        hypotheses: What was recognised, by utterance id and in the manifest's order. It is not normalised.
        folder: Where the results were written, or None.
    """

    name: str
    rtf: float
    decode_seconds: float
    audio_seconds: float
    settings: "SearchSettings" = field(repr=False)
    hypotheses: dict[str, Hypothesis] = field(repr=False)
    folder: Path | None

    def __str__(self) -> str:
        timing = f"{self.decode_seconds:.2f} s to decode {self.audio_seconds:,.0f} s of audio"
        return f"{super().__str__()}\nRTF  {self.rtf:.2g}: {timing}"


def score(
    references: str | Path | Iterable[str],
    hypotheses: str | Path | Iterable[str],
    *,
    normalize: bool = True,
    language: str = "en",
    allow_missing: bool = False,
    ref_format: str | None = None,
    hyp_format: str | None = None,
    collar: float | None = None,
    progress: bool = False,
) -> ScoreResult | SpeakerScores:
    """Return the error rates of any system's hypotheses, given as two lists of texts or as two files.

    >>> score(["good morning"], ["good evening"]).wer
    0.5

    A bare string is always the name of a file or folder, never a text: put a single text in a list.
    Lists are matched by position, must be equally long, and give their utterances the ids "1", "2", ...
    An RTTM file has no words, so with one the result is only a `SpeakerScores`, with the DER and its parts.

    Args:
        references: The true texts, or a file or folder of transcripts in any format.
        hypotheses: The recognised texts, or such a file or folder, or a folder that `evaluate` wrote.
        normalize: Ignore case, punctuation, markup such as ``[NOISE]``, and how numbers are written.
        language: The code of the language in which numbers are read and spellings compared.
        allow_missing: Count an utterance that one of the files lacks as empty, instead of refusing it.
        ref_format: The format of the reference file, such as ``kaldi``. By default it is detected.
        hyp_format: The same for the hypothesis file.
        collar: For the DER, the seconds on each side of a reference turn's start and end that are not
            scored. The default is 0.
        progress: Print warnings on standard error.

    Raises:
        InputError: If a file cannot be read, or the two sides cannot be matched.
    """
    rules = TextRules(normalize, language)
    pairs: list[Pair]
    inputs: tuple[Path, ...] = ()
    speakers = SpeakerScores()
    with show_progress(progress):
        if isinstance(references, str | Path) and isinstance(hypotheses, str | Path):
            reference = Source(
                _existing(references), ref_format, is_reference=True, keep_markup=not normalize
            )
            hypothesis = Source(_existing(hypotheses), hyp_format, keep_markup=not normalize)
            inputs = (reference.path.absolute(), hypothesis.path.absolute())
            if "rttm" in (reference.format, hypothesis.format):
                return score_speakers(reference, hypothesis, rules, collar, allow_missing)
            pairs = pair_files(reference, hypothesis, rules, allow_missing)
            speakers = score_speakers(reference, hypothesis, rules, collar, allow_missing)
        else:
            texts = _text_list(references, "references"), _text_list(hypotheses, "hypotheses")
            if ref_format or hyp_format or collar is not None:
                raise InputError(
                    "collar, ref_format and hyp_format describe files. Leave them out for lists."
                )
            pairs = pair_texts(*texts, rules, keep_markup=not normalize)
    values: dict[str, Any] = _score_fields(Scores(pairs)) | speakers.speaker_summary()
    return ScoreResult(**values, _inputs=inputs)


def evaluate(
    model: "str | Path | Recognizer",
    manifest: str | Path,
    out: str | Path | None = None,
    *,
    config: str | Path | None = None,
    name: str | None = None,
    noise: str | Path | None = None,
    snr: float | None = None,
    rooms: str | Path | None = None,
    enhance: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **settings: Any,
) -> EvaluationResult:
    """Decode a manifest with a model of any kind, and return its error rates, speed and hypotheses.

    Args:
        model: Anything that `e2e.load` opens, or a loaded recogniser, which is left unchanged.
        manifest: The utterances to decode, with their references.
        out: A folder for the files that ``e2e compare`` reads. With None, nothing is written.
        config: Search settings that `tune` wrote. They replace the model's own.
        name: What ``e2e compare`` calls this system. The default is the name of `out`.
        noise: Noise to add to the speech: a file, a folder of files, or ``"generated"``.
        snr: The signal-to-noise ratio at which `noise` is added, in dB. The default is 10.
        rooms: Room impulse responses (RIRs) to reverberate the speech with, named as `noise` is.
        enhance: Methods of ``e2e enhance`` to run before recognition, such as ``"wiener"`` or ``"wpe,mvdr"``.
        overwrite: Replace files in `out` that were edited, or that `evaluate` did not write.
        progress: Print progress and warnings on standard error.
        **settings: Search settings, such as ``beam=8``. They override `config` and the model's own.

    Raises:
        InputError: If the model, a setting, the manifest or any of its audio is unusable.
    """
    from e2e.evaluation import harness
    from e2e.evaluation.conditions import AcousticConditions
    from e2e.evaluation.encodings import EncodedSet
    from e2e.evaluation.results import results_folder
    from e2e.recognizers.loading import recognizer_from
    from e2e.recognizers.model_files import model_files

    conditions = AcousticConditions.from_options(noise, snr, rooms, enhance)
    inputs = [manifest, *model_files(model, config, settings)]
    with show_progress(progress), nullcontext() if out is None else results_folder(out, overwrite, inputs):
        recognizer = recognizer_from(model, config, **settings)
        encodings = EncodedSet(manifest, recognizer, keep=False, conditions=conditions)
        model_file = model if isinstance(model, str | Path) else None
        evaluation = harness.evaluate(recognizer, encodings, out, name, model_file, config)
    return EvaluationResult(
        **_score_fields(evaluation.scores),
        **{key: evaluation.result[key] for key in ("name", "rtf", "decode_seconds", "audio_seconds")},
        settings=recognizer.resolve(recognizer.settings),
        hypotheses=evaluation.hypotheses,
        folder=evaluation.folder,
    )


def tune(
    model: "str | Path | Recognizer",
    manifest: str | Path,
    out: str | Path | None = None,
    *,
    config: str | Path | None = None,
    trials: int = 50,
    grid: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    metric: str | None = None,
    progress: bool = False,
    **settings: Any,
) -> "TuningResult":
    """Find the search weights, such as the LM weight, that give the fewest errors on a dev set.

    To use them, call ``model.with_settings(tune(model, "dev.jsonl", lm="words.arpa").settings)``.

    Args:
        model: Anything that `e2e.load` opens, or a loaded recogniser, which is left unchanged.
        manifest: The dev set: utterances that the model was not trained on.
        out: A YAML file for the chosen settings. The trials are stored beside it, so that an interrupted
            call resumes. With None, nothing is written.
        config: Search settings to start from. They replace the model's own.
        trials: The number of passes over the dev set.
        grid: Run a grid search with this many values of each weight, in place of `trials`.
        seconds: Start no new trial after this time.
        seed: The same seed and inputs give the same result.
        metric: ``wer`` or ``cer``: the errors to count. By default words, unless the script has no spaces.
        progress: Print progress and warnings on standard error.
        **settings: Search settings that hold for every trial. A weight that is given here stays fixed,
            whereas one from `config` or from the model's own settings is only the starting point.

    Raises:
        InputError: If the model, a setting, the manifest or any of its audio is unusable.
    """
    from e2e.evaluation.tuning import tuner
    from e2e.evaluation.tuning.trials import trials_path
    from e2e.recognizers.loading import recognizer_from
    from e2e.recognizers.model_files import model_files

    if out is not None:
        inputs = [manifest, *model_files(model, config, settings)]
        check_output(out, kinds.SETTINGS, inputs)
        check_output(trials_path(Path(out)), kinds.TRIALS, inputs)
    fixed = [name for name, value in settings.items() if value is not None]
    with show_progress(progress):
        recognizer = recognizer_from(model, config, **settings)
        return tuner.tune(
            recognizer,
            manifest,
            out,
            trials,
            grid=grid,
            seconds=seconds,
            seed=seed,
            fixed=fixed,
            metric=metric,
        )


def _score_fields(scores: Scores) -> dict[str, Any]:
    """Return the arguments of a `ScoreResult`. The summary holds intervals as lists, as JSON does."""
    summary = scores.summary() | {"scores": scores}
    values = {each.name: summary[each.name] for each in fields(ScoreResult) if not each.kw_only}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def _existing(name: str | Path) -> Path:
    # Unlike Path.exists, this does not raise for a text that is too long to be a file's name.
    if not os.path.exists(name):  # noqa: PTH110
        hint = " A string names a file: to score a text, put it in a list." if isinstance(name, str) else ""
        raise InputError(f"{name}: no such file.{hint}")
    return Path(name)


def _text_list(texts: object, argument: str) -> list[str]:
    if isinstance(texts, str | Path):
        raise InputError(
            f"{argument} names a file, but the other side does not. Give two lists or two files."
        )
    if not isinstance(texts, Iterable) or isinstance(texts, Mapping | Set | bytes):
        raise InputError(f"{argument} must be a list of texts or a file's name, not {type(texts).__name__}.")
    listed = list(texts)
    for position, text in enumerate(listed):
        if not isinstance(text, str):
            raise InputError(f"{argument}[{position}] must be a string, not {type(text).__name__}.")
    return listed
