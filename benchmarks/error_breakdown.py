"""Why an HMM makes its word errors: unknown words, the search, the LM or the acoustic model (Chase, 1997).

Each stretch of wrong words is corrected by itself, and the corrected sentence is scored as the decoder would.
"""

import argparse
from collections import Counter

from rapidfuzz.distance import Levenshtein

import e2e
from e2e.baselines.hmm.corpus import speaker_batches
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from lm.support.errors import InputError

UNKNOWN = "the reference has a word that is not in the vocabulary"
SEARCH = "search error: the corrected sentence has the better score"
LANGUAGE = "the acoustic model prefers the reference or cannot tell, and the LM overrules it"
ACOUSTIC = "the acoustic model prefers the error"


def wrong_stretches(reference, hypothesis):
    """Yield the reference's words, the corrected hypothesis and the number of errors of each stretch."""
    start = hypothesis_start = 0
    for end, hypothesis_end, shared in Levenshtein.opcodes(reference, hypothesis).as_matching_blocks():
        if errors := max(end - start, hypothesis_end - hypothesis_start):
            right = reference[start:end]
            yield right, hypothesis[:hypothesis_start] + right + hypothesis[hypothesis_end:], errors
        start, hypothesis_start = end + shared, hypothesis_end + shared


def breakdown(model, utterances):
    """Return the word errors by their cause, the number of words, and the number of unknown ones."""
    decoder = model.decoder(model.settings)
    language = decoder.space.language
    ids = {word: number for number, word in enumerate(language.words)}

    def scores(encoded, words):
        numbers = [ids[word] for word in words]
        lm = decoder.lm_weight * language.log_prob(numbers) + decoder.length_bonus * len(words)
        lm -= decoder.unknown_penalty * language.unknown[numbers].sum()
        try:
            return model.fit_of(encoded, " ".join(words)), lm
        except InputError:  # too many phones for the frames
            return -float("inf"), lm

    causes = Counter()
    words = unknown = 0
    for batch in speaker_batches(utterances):
        clips = model.encode([read_clip(utterance, model.sample_rate) for utterance in batch])
        for utterance, encoded, best in zip(batch, clips, model.decode(clips, model.settings), strict=True):
            reference = model.normalizer(utterance.text).split()
            words += len(reference)
            unknown += sum(word not in ids for word in reference)
            acoustic, lm = scores(encoded, best.text.split())
            for right, corrected, errors in wrong_stretches(reference, best.text.split()):
                if not ids.keys() >= set(right):
                    causes[UNKNOWN] += errors
                    continue
                new_acoustic, new_lm = scores(encoded, corrected)
                if new_acoustic + new_lm > acoustic + lm + 1e-3:
                    causes[SEARCH] += errors
                else:
                    causes[LANGUAGE if new_acoustic > acoustic - 1e-3 else ACOUSTIC] += errors
    return causes, words, unknown


def report(model, utterances):
    causes, words, unknown = breakdown(model, utterances)
    print(
        f"{causes.total() / words:6.1%}  WER on {words:,} words, of which {unknown / words:.1%} are unknown"
    )
    for cause in (UNKNOWN, SEARCH, LANGUAGE, ACOUSTIC):
        print(f"{causes[cause] / words:6.1%}  {cause}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a model from e2e baseline hmm")
    parser.add_argument("manifest", help="a dev set")
    parser.add_argument("--lm", help="a word n-gram")
    args = parser.parse_args()
    report(e2e.load(args.model, lm=args.lm), read_manifest(args.manifest))


if __name__ == "__main__":
    main()
