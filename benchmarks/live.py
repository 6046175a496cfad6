"""One live stream of a manifest's clips, end to end: its errors, its speed, and how late its words show.

A word's delay runs from its end, as the `--aligner` places the reference, to the first result that has it
right, with the processor's time for that feed. With `--hours`, the audio is repeated for so long.
"""

import argparse
import resource
import time
from itertools import cycle

import jiwer
import numpy as np

import e2e
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest

FEED = 0.02


def reference_ends(aligner, utterances, starts):
    clips = [read_clip(utterance, aligner.sample_rate) for utterance in utterances]
    pairs = zip(aligner.encode(clips), utterances, starts, strict=False)
    return [
        start + word.end for heard, each, start in pairs for word in aligner.align(heard, each.text).words
    ]


def listen(recognizer, samples):
    """Each final word with the time that it first showed, and the delay of each final result."""
    stream, size = recognizer.stream(), round(FEED * recognizer.sample_rate)
    words, waits, shown = [], [], {}
    for first in [*range(0, len(samples), size), None]:
        began = time.process_time()
        results = stream.finish() if first is None else stream.feed(samples[first : first + size])
        now = (len(samples) if first is None else first + size) / recognizer.sample_rate
        for result in results:
            for place in enumerate(result.text.split()):
                shown.setdefault(place, now + time.process_time() - began)
            if result.final:
                words += [(place[1], shown[place]) for place in enumerate(result.text.split())]
                waits.append(now + time.process_time() - began - result.end)
                done = len(result.text.split())  # an utterance that is cut leaves words to the next
                shown = {(n - done, word): when for (n, word), when in shown.items() if n >= done}
    return words, waits


def endure(recognizer, clips, hours):
    stream, clips = recognizer.stream(), cycle(clips)
    print("| hours | ms for a second of audio | peak MB |\n|---|---|---|")
    for part in range(1, 6):
        heard, began = 0.0, time.process_time()
        while heard < 3600 * hours / 5:
            stream.feed(samples := next(clips).samples)
            heard += len(samples) / recognizer.sample_rate
        cost, peak = (time.process_time() - began) / heard, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"| {part * hours / 5:g} | {1000 * cost:.1f} | {peak / 1024:.0f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_argument(parser)
    parser.add_argument("manifest")
    parser.add_argument("--aligner", help="a model to time the references with, such as an HMM")
    parser.add_argument("--hours", type=float)
    add_search_flags(parser)
    args = parser.parse_args()
    recognizer, utterances = open_recognizer(args), read_manifest(args.manifest)
    clips = [read_clip(utterance, recognizer.sample_rate) for utterance in utterances]
    listen(recognizer, clips[0].samples)
    if args.hours:
        return endure(recognizer, clips, args.hours)
    starts = np.cumsum([0, *(len(clip.samples) for clip in clips)]) / recognizer.sample_rate
    began = time.process_time()
    words, waits = listen(recognizer, np.concatenate([clip.samples for clip in clips]))
    speed = starts[-1] / (time.process_time() - began)
    said = " ".join(recognizer.normalizer(each.text) for each in utterances)
    edits = jiwer.process_words(said, " ".join(recognizer.normalizer(text) or "?" for text, _ in words))
    print(f"WER {edits.wer:.2%}, {speed:.1f} times real time")
    print(
        "A final result comes {:.2f} s after its last word (95%: {:.2f}).".format(
            *np.quantile(waits, [0.5, 0.95])
        )
    )
    if args.aligner:
        ends = reference_ends(e2e.load(args.aligner), utterances, starts)
        delays = [
            words[run.hyp_start_idx + n][1] - ends[run.ref_start_idx + n]
            for run in edits.alignments[0]
            if run.type == "equal"
            for n in range(run.ref_end_idx - run.ref_start_idx)
        ]
        print("A word shows {:.2f} s after its end (95%: {:.2f}).".format(*np.quantile(delays, [0.5, 0.95])))
    return None


if __name__ == "__main__":
    main()
