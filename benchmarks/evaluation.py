"""The speed of scoring and of tuning, and how well weights tuned on a small dev set carry over to new speech.

Times are CPU seconds on one thread.
"""

import contextlib
import io
import random
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jiwer
import numpy as np

import lm
from benchmarks.ctc_decoders import Task, argument_parser, read_lm_text, read_task, write_4gram
from e2e.cli import score
from e2e.data.manifest import Utterance, write_manifest
from e2e.evaluation.scoring.rates import WER
from e2e.evaluation.tuning.plateau import plateau_centre
from e2e.evaluation.tuning.proposals import tpe_trials
from e2e.evaluation.tuning.trials import Trial, Weights
from e2e.evaluation.tuning.tuner import tune
from e2e.recognizers.base import Recognizer
from e2e.search import CtcBeamSearch
from e2e.text.normalizer import Normalizer

RANGES = {"lm_weight": (0.0, 1.5), "length_bonus": (-2.0, 4.0), "unknown_penalty": (0.0, 5.0)}
START = {"lm_weight": 0.5, "length_bonus": 0.0, "unknown_penalty": 1.0}
SMALL_DEV_SETS = 20
SMALL_DEV_UTTERANCES = 27
TRIALS_WITH_LM = 44  # of the default 50


class StoredCtcOutput(Recognizer):
    """A stand-in for a CTC model, for which a clip's id is the position of its stored log-probabilities."""

    kind = "model"
    decode = align = alignment_map = from_state = None

    def __init__(self, task: Task, path: Path) -> None:
        super().__init__(16000, Normalizer())
        self.task = task
        self.ngram = lm.load(path)
        self.settings = self.settings.updated(lm=path)

    def resolve(self, settings):
        return settings.with_defaults(beam=32, **START)

    def tunable(self, settings):
        return RANGES

    def state(self):
        return {}, {}

    def encode(self, clips):
        return [self.task.log_probs[int(clip.id)] for clip in clips]

    def decode_texts(self, encoded, settings):
        options = {name: getattr(self.resolve(settings), name) for name in ("beam", *RANGES)}
        return CtcBeamSearch(self.task.labels, lm=self.ngram, **options).decode_texts(encoded)

    def trial(self, positions: np.ndarray, weights: Weights) -> Trial:
        encoded = [self.task.log_probs[position] for position in positions]
        texts = self.decode_texts(encoded, self.settings.updated(beam=16, **weights))
        return Trial(weights, False, WER.errors([self.task.references[n] for n in positions], texts))


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        work()
    return time.process_time() - start


def time_scoring(corpora: Path, folder: Path) -> None:
    rng = random.Random(0)
    references = rng.choices(read_lm_text(corpora), k=100_000)
    edits = ["", "uh", "{} uh"] + ["{}"] * 17  # a deletion, a substitution, an insertion, or the right word
    hypotheses = [" ".join(rng.choice(edits).format(word) for word in line.split()) for line in references]
    for name, lines in (("ref", references), ("hyp", hypotheses)):
        (folder / name).write_text("".join(f"u{n} {line}\n" for n, line in enumerate(lines)), "utf-8")
    ours = cpu_seconds(lambda: score.main([str(folder / "ref"), str(folder / "hyp")]))
    theirs = cpu_seconds(lambda: (jiwer.wer(references, hypotheses), jiwer.cer(references, hypotheses)))
    print("| 100,000 utterances | seconds | ratio |\n|---|---|---|")
    print(f"| e2e score, from files | {ours:.1f} | 1 |")
    print(f"| jiwer.wer and jiwer.cer, from memory | {theirs:.1f} | {theirs / ours:.1f} |\n")


def time_tuning(model: StoredCtcOutput, corpora: Path, folder: Path) -> None:
    corpus = corpora / "librispeech-10h"
    audio = {path.stem: path.resolve() for path in corpus.glob("dev/*/*/*")}
    rows = enumerate(zip(np.load(corpus / "dev-logprobs.npz")["ids"], model.task.references, strict=True))
    write_manifest(
        folder / "dev.jsonl", [Utterance(str(n), str(audio[id_]), text) for n, (id_, text) in rows]
    )
    model.trial(np.arange(1), START)
    taken = cpu_seconds(lambda: tune(model, folder / "dev.jsonl", folder / "tuned.yaml", trials=50))
    print(f"50 trials at beam 32 on 0.8 h, reading the audio included: {taken:.1f} s\n")


def compare_choices(model: StoredCtcOutput) -> None:
    """Tune on a few of the utterances, and score on all the others."""
    lengths = WER.lengths(model.task.references)
    rates = []
    for seed in range(SMALL_DEV_SETS):
        few, rest = np.split(np.random.default_rng(seed).permutation(len(lengths)), [SMALL_DEV_UTTERANCES])
        trials = list(tpe_trials(partial(model.trial, few), RANGES, [START], TRIALS_WITH_LM, seed))
        choices = min(trials, key=lambda trial: trial.total_errors), plateau_centre(trials, RANGES)
        rates.append(
            [100 * model.trial(rest, choice.weights).total_errors / lengths[rest].sum() for choice in choices]
        )
    best, centre = np.array(rates).T
    print("| choice | mean WER on the rest | worst |\n|---|---|---|")
    print(f"| the best trial | {best.mean():.2f} | {best.max():.2f} |")
    print(f"| the plateau's centre | {centre.mean():.2f} | {centre.max():.2f} |\n")
    print(f"Standard error of the difference: {(best - centre).std(ddof=1) / SMALL_DEV_SETS**0.5:.2f}")


def main() -> None:
    corpora = argument_parser(__doc__).parse_args().corpora
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        time_scoring(corpora, folder)
        model = StoredCtcOutput(read_task(corpora), write_4gram(corpora, folder / "4gram.bin"))
        time_tuning(model, corpora, folder)
        compare_choices(model)


if __name__ == "__main__":
    main()
