"""Scoring 100,000 utterances, 50 tuning trials, and how a plateau's centre carries over to new speech.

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
from e2e.evaluation.tuning.proposals import adaptive_trials
from e2e.evaluation.tuning.trials import Trial, Weights
from e2e.evaluation.tuning.tuner import tune
from e2e.recognizers.base import Recognizer
from e2e.search import CtcBeamSearch
from e2e.text.normalizer import Normalizer

RANGES = {"lm_weight": (0.0, 1.5), "length_bonus": (-2.0, 4.0), "unknown_penalty": (0.0, 5.0)}
START = {"lm_weight": 0.5, "length_bonus": 0.0, "unknown_penalty": 1.0}
SMALL_SETS, SMALL_UTTERANCES = 20, 27


class Replay(Recognizer):
    """Stands in for a CTC model: a clip's id is the position of its stored log-probabilities."""

    kind = "replay"
    decode = align = alignment_map = from_state = None

    def __init__(self, task: Task, path: Path) -> None:
        super().__init__(16000, Normalizer())
        self.task, self.model = task, lm.load(path)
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
        return CtcBeamSearch(self.task.labels, lm=self.model, **options).decode_texts(encoded)

    def trial(self, positions: np.ndarray, weights: Weights) -> Trial:
        encoded = [self.task.log_probs[position] for position in positions]
        texts = self.decode_texts(encoded, self.settings.updated(beam=16, **weights))
        return Trial(weights, False, WER.errors([self.task.references[n] for n in positions], texts))


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        work()
    return time.process_time() - start


def scoring(corpora: Path, folder: Path) -> None:
    rng, text = random.Random(0), read_lm_text(corpora)
    said = rng.choices(text, k=100_000)
    fates = ["", "uh", "{} uh"] + ["{}"] * 17
    heard = [" ".join(rng.choice(fates).format(word) for word in line.split()) for line in said]
    for name, lines in (("ref", said), ("hyp", heard)):
        (folder / name).write_text("".join(f"u{n} {line}\n" for n, line in enumerate(lines)), "utf-8")
    ours = seconds(lambda: score.main([str(folder / "ref"), str(folder / "hyp")]))
    theirs = seconds(lambda: (jiwer.wer(said, heard), jiwer.cer(said, heard)))
    print("| 100,000 utterances | seconds | ratio |\n|---|---|---|")
    print(f"| e2e score, from files | {ours:.1f} | 1 |")
    print(f"| jiwer.wer and jiwer.cer, from memory | {theirs:.1f} | {theirs / ours:.1f} |\n")


def tuning(replay: Replay, corpora: Path, folder: Path) -> None:
    corpus = corpora / "librispeech-10h"
    audio = {path.stem: path.resolve() for path in corpus.glob("dev/*/*/*")}
    rows = enumerate(zip(np.load(corpus / "dev-logprobs.npz")["ids"], replay.task.references, strict=True))
    write_manifest(
        folder / "dev.jsonl", [Utterance(str(n), str(audio[id_]), text) for n, (id_, text) in rows]
    )
    replay.trial(np.arange(1), START)
    taken = seconds(lambda: tune(replay, folder / "dev.jsonl", folder / "tuned.yaml", trials=50))
    print(f"50 trials at beam 32 on 0.8 h, reading the audio included: {taken:.1f} s\n")


def choosing(replay: Replay) -> None:
    """Tune on a few of the utterances, and score on all the others."""
    lengths, rates = WER.lengths(replay.task.references), []
    for seed in range(SMALL_SETS):
        few, rest = np.split(np.random.default_rng(seed).permutation(len(lengths)), [SMALL_UTTERANCES])
        trials = list(adaptive_trials(partial(replay.trial, few), RANGES, START, 44, seed))
        choices = min(trials, key=lambda trial: trial.total), plateau_centre(trials, RANGES)
        rates.append([100 * replay.trial(rest, c.weights).total / lengths[rest].sum() for c in choices])
    best, centre = np.array(rates).T
    print("| choice | mean WER on the rest | worst |\n|---|---|---|")
    print(f"| the best trial | {best.mean():.2f} | {best.max():.2f} |")
    print(f"| the plateau's centre | {centre.mean():.2f} | {centre.max():.2f} |\n")
    print(f"Standard error of the difference: {(best - centre).std(ddof=1) / SMALL_SETS**0.5:.2f}")


def main() -> None:
    corpora = argument_parser(__doc__).parse_args().corpora
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scoring(corpora, folder)
        replay = Replay(read_task(corpora), write_4gram(corpora, folder / "4gram.bin"))
        tuning(replay, corpora, folder)
        choosing(replay)


if __name__ == "__main__":
    main()
