"""How the time to score and to align one recording grows with its length, and what cutting it costs.

The words are drawn by Zipf's law, 1% are numerals, and the hypothesis has 15% errors. The alignment is the
step of ``e2e align`` that sees the whole text. Times are CPU seconds on one thread.
"""

import argparse
import random
import time
from collections.abc import Callable
from itertools import accumulate
from string import ascii_lowercase

import numpy as np
from num2words import num2words
from rapidfuzz.distance import Levenshtein

import e2e
from e2e.evaluation.api import ScoreResult
from e2e.transcription.matching import match_letters

LENGTHS = (20_000, 200_000)
VOCABULARY_SIZE = 20_000
NUMERAL_SHARE = 0.01
EDITS = ["", "uh", "{} uh"] + ["{}"] * 17  # a deletion, a substitution, an insertion, or the right word


def texts(length: int) -> tuple[str, str]:
    """Return a reference with numerals, and a hypothesis that has them in words."""
    rng = random.Random(length)
    vocabulary = ["".join(rng.choices(ascii_lowercase, k=rng.randint(2, 7))) for _ in range(VOCABULARY_SIZE)]
    weights = list(accumulate(1 / rank for rank in range(1, VOCABULARY_SIZE + 1)))
    words = rng.choices(vocabulary, cum_weights=weights, k=length)
    reference = [str(rng.randrange(3000)) if rng.random() < NUMERAL_SHARE else word for word in words]
    said = (num2words(word) if word.isdigit() else word for word in reference)
    return " ".join(reference), " ".join(" ".join(rng.choice(EDITS).format(word) for word in said).split())


def score(reference: str, hypothesis: str) -> ScoreResult:
    result = e2e.score([reference], [hypothesis])
    assert isinstance(result, ScoreResult)
    return result


def align(reference: str, hypothesis: str) -> np.ndarray:
    return match_letters(reference, hypothesis, np.zeros(len(hypothesis) + 1, bool))


def cpu_seconds(work: Callable[[str, str], object], length: int) -> float:
    reference, hypothesis = texts(length)
    start = time.process_time()
    work(reference, hypothesis)
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exact", action="store_true", help="also count the errors without cutting")
    args = parser.parse_args()
    print(f"| | {LENGTHS[0]:,} words | {LENGTHS[1]:,} words | ratio |\n|---|---|---|---|")
    for work in (score, align):
        work(*texts(100))  # loads the libraries and the kernels
        short, long = (cpu_seconds(work, length) for length in LENGTHS)
        print(f"| {work.__name__} | {short:.2f} s | {long:.2f} s | {long / short:.1f} |", flush=True)
    if args.exact:
        result = score(*texts(LENGTHS[1]))
        (pair,) = result.scores.pairs
        words = Levenshtein.distance(pair.reference.split(), pair.hypothesis.split(), score_hint=1)
        characters = Levenshtein.distance(pair.reference, pair.hypothesis, score_hint=1)
        print(f"\nWord errors: {result.wer * result.words:,.0f}, and uncut {words:,}")
        print(f"Character errors: {result.cer * result.characters:,.0f}, and uncut {characters:,}")


if __name__ == "__main__":
    main()
