"""Compare keyword spotting with a text search of the same model's transcript, on a concatenated test set.

A hit is right if its midpoint lies in a clip whose reference has the keyword. Each occurrence counts once.
"""

import argparse
import random
import time
from collections import Counter
from pathlib import Path

import numpy as np

from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.keywords import KeywordSearch
from e2e.keywords.phrases import Keyword, TextIndex

MAX_RARE_COUNT = 5


class JoinedRecording:
    """Clips joined into one recording. `said` counts each phrase of up to three words in each clip."""

    def __init__(self, utterances, recognizer, gap=0.5):
        rate = recognizer.sample_rate
        clips = [np.pad(read_clip(each, rate).samples, (0, round(gap * rate))) for each in utterances]
        self.samples = np.concatenate(clips)
        self.ends = np.cumsum(list(map(len, clips))) / rate
        self.said = Counter(
            (" ".join(words[first : first + length]), clip)
            for clip, words in enumerate(recognizer.normalizer(each.text).split() for each in utterances)
            for length in (1, 2, 3)
            for first in range(len(words) - length + 1)
        )

    def judge(self, hits, keywords):
        """Return the confidences of these keywords' hits, highest first, and whether each is right."""
        unmatched = self.said.copy()
        rows = []
        for hit in sorted((hit for hit in hits if hit.text in keywords), key=lambda hit: -hit.confidence):
            place = hit.text, np.searchsorted(self.ends, (hit.start + hit.end) / 2)
            rows.append((hit.confidence, unmatched[place] > 0))
            unmatched[place] -= 1
        return np.array(rows).reshape(-1, 2).T

    def report(self, name, keywords, hits, text_hits):
        """Print the F1 of spotting and of text search, and of spotting at the text search's precision."""
        total = sum(count for (phrase, _), count in self.said.items() if phrase in keywords)
        print(f"{name}: {len(keywords)} keywords, said {total} times")

        def line(system, found):
            f1 = 2 * found.sum() / (len(found) + total)
            print(f"  {system}: {found.sum():.0f} right of {len(found)}, F1 {f1:.3f}")

        confidences, right = self.judge(hits, keywords)
        line("spot", right[confidences >= 0.5])
        if text_hits is not None:
            line("text search", in_text := self.judge(text_hits, keywords)[1])
            # A threshold cannot separate hits of equal confidence.
            counts = np.cumsum(right)
            ends = np.diff(confidences, append=-1) != 0
            precise = ends & (counts * len(in_text) >= in_text.sum() * np.arange(1, len(right) + 1))
            line("spot, at its precision", right[: np.flatnonzero(precise).max(initial=-1) + 1])


def keyword_sets(said, rare_in, normalizer):
    """Return the sets of keywords to search for, by name."""
    phrases = sorted({phrase for phrase, _ in said})
    words = [phrase for phrase in phrases if " " not in phrase]
    if rare_in:
        counts = Counter(normalizer(rare_in.read_text()).split())
        rare = {word for word in words if counts[word] <= MAX_RARE_COUNT}
        unsaid = sorted(word for word in counts.keys() - rare if counts[word] <= MAX_RARE_COUNT)
        return {"rare words": rare.union(random.Random(0).sample(unsaid, len(rare)))}
    return {
        "words": {word for word in words if len(word) > 1},
        "letters": {word for word in words if len(word) == 1},
        "phrases": {phrase for phrase in phrases if " " in phrase and min(map(len, phrase.split())) > 1},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_argument(parser)
    parser.add_argument("manifest")
    parser.add_argument("--every", type=int, default=1, help="use only every n-th clip")
    parser.add_argument("--gap", type=float, default=0.5, help="seconds of silence between the clips")
    parser.add_argument(
        "--rare-in",
        type=Path,
        help="search for the words that this text has five times at most, and as many that are not said",
    )
    parser.add_argument(
        "--examples", metavar="MANIFEST", help="for DTW: search by each speaker's first clip of a text"
    )
    add_search_flags(parser)
    args = parser.parse_args()
    recognizer = open_recognizer(args)
    joined = JoinedRecording(read_manifest(args.manifest)[:: args.every], recognizer, args.gap)
    if args.examples:
        clips = {(each.text, each.speaker): each.audio for each in reversed(read_manifest(args.examples))}
        search = KeywordSearch(
            recognizer, examples=[(text, path) for (text, _), path in clips.items()], threshold=0.01
        )
        joined.report(
            f"{len(clips)} examples",
            {text for text, _ in clips},
            search.find(joined.samples, recognizer.sample_rate),
            None,
        )
        return
    sets = keyword_sets(joined.said, args.rare_in, recognizer.normalizer)
    keywords = sorted(set().union(*sets.values()))
    started = time.process_time()
    hits = KeywordSearch(recognizer, keywords, threshold=0.01).find(joined.samples, recognizer.sample_rate)
    print(f"{joined.ends[-1]:.0f} s of audio searched in {time.process_time() - started:.0f} s")
    transcript = recognizer.transcribe(joined.samples, recognizer.sample_rate)
    index = TextIndex(transcript.words, recognizer.normalizer, None)
    text_hits = [hit for text in keywords for hit in index.find(Keyword(text, (text,)))]
    for name, chosen in sets.items():
        joined.report(name, chosen, hits, text_hits)


if __name__ == "__main__":
    main()
