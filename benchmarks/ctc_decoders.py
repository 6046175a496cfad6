"""What the CTC search benchmarks share: their input, the three decoders behind one interface, and timing."""

import argparse
import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import log_softmax

import lm
from e2e.evaluation.scoring.rates import WER
from e2e.search import CtcBeamSearch
from lm.ngram.model import NgramModel

OURS = "e2e"
PYCTCDECODE = "pyctcdecode"
FLASHLIGHT = "Flashlight"
COST_STEPS_PER_NAT = 10  # dev-logprobs.npz stores each negated log-probability as a byte, in these steps
MAX_TIMED_RUNS = 3
ENOUGH_TIMED_SECONDS = 1.5
Options = Mapping[str, Any]
Decode = Callable[[Sequence[np.ndarray]], list[str]]


@dataclass(frozen=True)
class Task:
    """Utterances' CTC log-probabilities with their references.

    The blank is label 0. `spell` returns the labels of a word, for Flashlight's lexicon.
    """

    labels: list[str]
    log_probs: list[np.ndarray]
    references: list[str]
    spell: Callable[[str], list[str]]

    def quarter(self) -> "Task":
        """Return every fourth utterance."""
        return replace(self, log_probs=self.log_probs[::4], references=self.references[::4])

    def wer(self, texts: Sequence[str]) -> float:
        return 100 * WER.errors(self.references, texts).sum() / WER.lengths(self.references).sum()


@dataclass(frozen=True)
class Result:
    decoder: str
    pruning: Options
    wer: float
    seconds: float


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    corpora = os.environ.get("E2E_CORPORA")
    parser.add_argument("--corpora", type=Path, default=corpora, required=not corpora)
    return parser


def read_task(corpora: Path) -> Task:
    """Read dev-logprobs.npz, which `benchmarks.ctc_logprobs` writes, and the dev set's transcripts."""
    folder = corpora / "librispeech-10h"
    stored = np.load(folder / "dev-logprobs.npz")
    log_probs = log_softmax(stored["cost"] / -COST_STEPS_PER_NAT, axis=1).astype(np.float32)
    lines = (line for path in folder.glob("dev/*/*/*.trans.txt") for line in path.read_text().splitlines())
    texts = dict(line.lower().split(" ", 1) for line in lines)
    return Task(
        labels=stored["labels"].tolist(),
        log_probs=np.split(log_probs, np.cumsum(stored["frames"])[:-1]),
        references=[texts[name] for name in stored["ids"]],
        spell=lambda word: [*word, "|"],
    )


def read_lm_text(corpora: Path) -> list[str]:
    return (corpora / "librispeech-10h" / "lm-text.txt").read_text(encoding="utf-8").splitlines()


def write_4gram(corpora: Path, path: Path) -> Path:
    NgramModel.estimate((line.split() for line in read_lm_text(corpora)), 4).save(path)
    return path


class Decoders:
    """Builds each decoder with its own options, over one ARPA file. Only decoding is timed."""

    def __init__(self, task: Task, arpa: Path) -> None:
        self.task = task
        self.arpa = arpa
        self.model = lm.load(arpa)
        self.words = [word for word in self.model.vocabulary if word in self.model]
        self._load_pyctcdecode = cache(self._load_pyctcdecode)

    def build(self, decoder: str, options: Options) -> Decode:
        builders = {OURS: self._ours, PYCTCDECODE: self._pyctcdecode, FLASHLIGHT: self._flashlight}
        return builders[decoder](**options)

    def _ours(self, **options: Any) -> Decode:
        search = CtcBeamSearch(self.task.labels, 0, self.model, **options)
        return lambda batch: [hypothesis.text for hypothesis in search.decode_batch(batch, threads=1)]

    def _load_pyctcdecode(self) -> Any:
        from pyctcdecode import build_ctcdecoder

        logging.getLogger("pyctcdecode").setLevel(logging.ERROR)
        return build_ctcdecoder(["", *self.task.labels[1:]], str(self.arpa), self.words)

    def _pyctcdecode(self, alpha: float, beta: float, unk_score_offset: float, **pruning: Any) -> Decode:
        decoder = self._load_pyctcdecode()
        decoder.reset_params(alpha=alpha, beta=beta, unk_score_offset=unk_score_offset)
        return lambda batch: [decoder.decode(log_probs, **pruning) for log_probs in batch]

    def _flashlight(self, **options: Any) -> Decode:
        import torch
        from torchaudio.models.decoder import ctc_decoder

        tokens = ["<blank>", *("|" if label == " " else label for label in self.task.labels[1:])]
        spellings = {word: self.task.spell(word) for word in self.words}
        known = set(tokens)
        lexicon = self.arpa.with_name("lexicon.txt")
        entries = (
            " ".join([word, *labels]) for word, labels in spellings.items() if known.issuperset(labels)
        )
        lexicon.write_text("\n".join(entries), encoding="utf-8")
        silence = "|" if "|" in known else "<blank>"
        decoder = ctc_decoder(
            str(lexicon), tokens, str(self.arpa), blank_token="<blank>", sil_token=silence, **options
        )
        # Its words end with a separator, which the model does not write after the last: add a frame of it.
        ending = np.where(np.array(tokens) == silence, 0, -30).astype(np.float32)

        def decode(log_probs: np.ndarray) -> str:
            (found,) = decoder(torch.from_numpy(np.vstack([log_probs, ending]))[None])
            return " ".join(found[0].words) if found else ""

        return lambda batch: [decode(log_probs) for log_probs in batch]

    def tune(self, decoder: str, start: Options, steps: Options, pruning: Options, task: Task) -> Options:
        """Tune by coordinate descent: move one weight at a time by its step, while the WER falls."""

        @cache
        def wer(values: tuple[float, ...]) -> float:
            decode = self.build(decoder, {**dict(zip(start, values, strict=True)), **pruning})
            return task.wer(decode(task.log_probs))

        best = tuple(start.values())
        before = None
        while best != before:
            before = best
            for index, name in enumerate(start):
                moved = [round(best[index] + sign * steps[name], 2) for sign in (0, -1, 1)]
                best = min(((*best[:index], value, *best[index + 1 :]) for value in moved), key=wer)
        weights = dict(zip(start, best, strict=True))
        print(f"{decoder} tuned in {wer.cache_info().currsize} trials: {weights}", flush=True)
        return weights

    def measure(
        self, weights: Mapping[str, Options], prunings: Mapping[str, Sequence[Options]]
    ) -> list[Result]:
        """Print and return the WER and CPU time of each setting. Short runs count their best of three."""
        results = []
        print("| decoder | settings | WER | seconds |\n|---|---|---|---|")
        for decoder, settings in prunings.items():
            for pruning in settings:
                decode = self.build(decoder, {**weights[decoder], **pruning})
                decode(self.task.log_probs[:1])
                seconds: list[float] = []
                while len(seconds) < MAX_TIMED_RUNS and sum(seconds) < ENOUGH_TIMED_SECONDS:
                    start = time.process_time()
                    texts = decode(self.task.log_probs)
                    seconds.append(time.process_time() - start)
                result = Result(decoder, pruning, self.task.wer(texts), min(seconds))
                print(
                    f"| {decoder} | {_describe(pruning)} | {result.wer:.2f} | {result.seconds:.2f} |",
                    flush=True,
                )
                results.append(result)
        return results


def print_ratios(results: Sequence[Result]) -> None:
    """Print each of the peers' results beside our fastest one whose WER is no higher."""
    print("\n| peer | its WER | its seconds | our WER | our seconds | speed-up |\n|---|---|---|---|---|---|")
    for peer in (result for result in results if result.decoder != OURS):
        as_good = [result for result in results if result.decoder == OURS and result.wer <= peer.wer]
        ours = min(as_good, key=lambda result: result.seconds, default=None)
        cells = (
            f"{ours.wer:.2f} | {ours.seconds:.2f} | {peer.seconds / ours.seconds:.1f}"
            if ours
            else "not reached | |"
        )
        print(f"| {peer.decoder} | {peer.wer:.2f} | {peer.seconds:.2f} | {cells} |")


def _describe(options: Options) -> str:
    return ", ".join(f"{name} {value}" for name, value in options.items())
