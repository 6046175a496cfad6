"""Contextual biasing: the errors on a test set's rare words and on its other words, with and without a list.

    python -m benchmarks.hotwords libri/test.jsonl --text $CORPORA/librispeech-10h/lm-text.txt --every 5

As in Le et al. (2021), a word is rare if it is not among the 5,000 most frequent ones of a text, and an
inserted word is an error on the rare words if it is on the list. The list has the rare words of the whole
manifest, and distractors drawn from the text's other rare words. Only clips with a rare word are decoded.
"""

import argparse
import random
import time
from collections import Counter

from rapidfuzz.distance import Levenshtein

import e2e
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.search.settings import SearchSettings
from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer
from lm.support.textfile import read_text

COMMON_WORDS = 5000
normalize = Normalizer()


def hotword_list(references, text, distractors):
    counts = Counter(normalize(text).split())
    common = {word for word, _ in counts.most_common(COMMON_WORDS)}
    rare = set(" ".join(references).split()) - common
    others = sorted(word for word in counts.keys() - common - rare if word.isascii() and word.isalpha())
    return sorted(rare) + random.Random(0).sample(others, distractors)


def clips_with_rare_words(rows, listed, every):
    """Return every Nth of the clips that have a listed word and fit Whisper's window, the shortest first."""
    chosen = [row for row in rows if row.duration <= 30 and listed.intersection(normalize(row.text).split())]
    return sorted(chosen[::every], key=lambda row: row.duration)


def count_errors(references, texts, listed):
    """Return the errors on listed words, and those on the others."""
    errors = Counter()
    for reference, text in zip(references, texts, strict=True):
        said, written = reference.split(), match_reference(text, reference, normalize, "en").split()
        for edit in Levenshtein.editops(said, written):
            errors[(written[edit.dest_pos] if edit.tag == "insert" else said[edit.src_pos]) in listed] += 1
    return errors[True], errors[False]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest")
    parser.add_argument("--text", required=True, help="the text whose word counts say what is rare")
    parser.add_argument("--model", default="openai/whisper-base")
    parser.add_argument("--every", type=int, default=1, help="decode only every Nth clip")
    parser.add_argument("--distractors", type=int, default=1000)
    parser.add_argument("--weights", type=float, nargs="+", default=[SearchSettings.hotword_weight])
    args = parser.parse_args()

    rows = read_manifest(args.manifest)
    hotwords = hotword_list([normalize(row.text) for row in rows], read_text(args.text), args.distractors)
    listed = set(hotwords)
    rows = clips_with_rare_words(rows, listed, args.every)
    references = [normalize(row.text) for row in rows]
    counts = Counter(word in listed for word in " ".join(references).split())
    recognizer = e2e.load(args.model, language="en")
    encoded = recognizer.encode([read_clip(row, recognizer.sample_rate) for row in rows])
    print(f"{len(rows)} clips, {counts[True]} rare words, {counts[False]} others, {len(hotwords)} hotwords")
    print(f"Recognising {recognizer.describe_runtime()}.")
    print("| weight | errors on rare words | on the others | CPU seconds of the search |\n|---|---|---|---|")
    for weight in [None, *args.weights]:
        biasing = {} if weight is None else {"hotwords": hotwords, "hotword_weight": weight}
        start = time.process_time()
        texts = recognizer.decode_texts(encoded, recognizer.settings.updated(**biasing))
        seconds = time.process_time() - start
        rare, others = count_errors(references, texts, listed)
        print(
            f"| {'no list' if weight is None else weight} | {rare} | {others} | {seconds:.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
