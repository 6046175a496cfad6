"""Streams a manifest's clips as one recording, and measures WER, speed and emission latency.

A word's latency runs from its end, as the `--aligner` places the reference, to the first result that has it
right, including the CPU time of that feed. `--causes` splits the gap between the clips' WER and the stream's
into the limited look-ahead, the context that is left from the clip before, and endpointing.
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
from e2e.recognizers.neural import DEFAULT_CHUNK_SECONDS

FEED_SECONDS = 0.02


def reference_ends(aligner, utterances, starts):
    """Return the end time of each reference word in the joined audio, by forced alignment."""
    clips = [read_clip(utterance, aligner.sample_rate) for utterance in utterances]
    pairs = zip(aligner.encode(clips), utterances, starts, strict=False)
    return [
        start + word.end for encoded, each, start in pairs for word in aligner.align(encoded, each.text).words
    ]


def run_stream(recognizer, samples):
    """Return each final word with the time when it first showed, and the latency of each final result."""
    stream = recognizer.stream()
    size = round(FEED_SECONDS * recognizer.sample_rate)
    words = []
    final_latencies = []
    first_shown = {}  # when each word first showed, by its index and its text
    for first in [*range(0, len(samples), size), None]:
        began = time.process_time()
        results = stream.finish() if first is None else stream.feed(samples[first : first + size])
        now = (len(samples) if first is None else first + size) / recognizer.sample_rate
        for result in results:
            for indexed_word in enumerate(result.text.split()):
                first_shown.setdefault(indexed_word, now + time.process_time() - began)
            if result.final:
                words += [
                    (indexed_word[1], first_shown[indexed_word])
                    for indexed_word in enumerate(result.text.split())
                ]
                final_latencies.append(now + time.process_time() - began - result.end)
                done = len(result.text.split())  # an utterance that is cut leaves words to the next
                first_shown = {(n - done, word): when for (n, word), when in first_shown.items() if n >= done}
    return words, final_latencies


def run_for_hours(recognizer, clips, hours):
    """Print the cost and the peak memory in each fifth of a long stream."""
    stream = recognizer.stream()
    clips = cycle(clips)
    print("| hours | ms for a second of audio | peak MB |\n|---|---|---|")
    for part in range(1, 6):
        seconds = 0.0
        began = time.process_time()
        while seconds < 3600 * hours / 5:
            stream.feed(samples := next(clips).samples)
            seconds += len(samples) / recognizer.sample_rate
        cost = (time.process_time() - began) / seconds
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"| {part * hours / 5:g} | {1000 * cost:.1f} | {peak / 1024:.0f} |", flush=True)


def texts_with_true_endpoints(recognizer, samples, ends):
    """Yield each clip's text from one stream, whose search restarts at the clips' `ends` in seconds."""
    model = recognizer.streaming_model()
    fed_samples = done_frames = 0
    for end in ends:
        while fed_samples < min(round(end * recognizer.sample_rate), len(samples)):
            model.accept_waveform(samples[fed_samples : fed_samples + model.chunk_samples])
            fed_samples += model.chunk_samples
        frames = round(end / model.frame_seconds) - done_frames
        yield model.hypothesis(frames).text
        model.restart(frames)
        done_frames += frames


def print_causes(recognizer, clips, reference):
    """Print the WER after each step from whole clips to one stream."""

    def with_settings(**changes):
        return recognizer.with_settings(recognizer.settings.updated(**changes))

    def on_clips(chunk):
        return [hypothesis.text for hypothesis in with_settings(chunk=chunk).recognize(clips)]

    def live(vad):
        stream = with_settings(vad=vad).stream()
        return [result.text for result in stream.feed(samples) + stream.finish() if result.final]

    samples = np.concatenate([clip.samples for clip in clips])
    ends = np.cumsum([len(clip.samples) for clip in clips]) / recognizer.sample_rate
    rows = {
        "the clips, whole": on_clips(None),
        "the clips, a chunk at a time": on_clips(recognizer.settings.chunk or DEFAULT_CHUNK_SECONDS),
        "one stream, true endpoints, cache kept": texts_with_true_endpoints(recognizer, samples, ends),
        **{f"one stream, --vad {vad}": live(vad) for vad in ("off", "energy")},
    }
    for name, texts in rows.items():
        print(f"{name}: WER {jiwer.wer(reference, ' '.join(map(recognizer.normalizer, texts))):.2%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_argument(parser)
    parser.add_argument("manifest")
    parser.add_argument("--aligner", help="a model to time the references with, such as an HMM")
    parser.add_argument(
        "--hours", type=float, help="repeat the audio for so long, to measure drift and memory"
    )
    parser.add_argument("--causes", action="store_true", help="show where a stream's extra errors come from")
    add_search_flags(parser)
    args = parser.parse_args()
    recognizer = open_recognizer(args)
    utterances = read_manifest(args.manifest)
    clips = [read_clip(utterance, recognizer.sample_rate) for utterance in utterances]
    run_stream(recognizer, clips[0].samples)
    if args.hours:
        return run_for_hours(recognizer, clips, args.hours)
    starts = np.cumsum([0, *(len(clip.samples) for clip in clips)]) / recognizer.sample_rate
    began = time.process_time()
    words, final_latencies = run_stream(recognizer, np.concatenate([clip.samples for clip in clips]))
    speed = starts[-1] / (time.process_time() - began)
    reference = " ".join(recognizer.normalizer(each.text) for each in utterances)
    if args.causes:
        print_causes(recognizer, clips, reference)
    edits = jiwer.process_words(reference, " ".join(recognizer.normalizer(text) or "?" for text, _ in words))
    print(f"WER {edits.wer:.2%}, {speed:.1f} times real time")
    print(
        "A final result comes {:.2f} s after its last word (95%: {:.2f}).".format(
            *np.quantile(final_latencies, [0.5, 0.95])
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
