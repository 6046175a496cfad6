"""Whisper's speed and memory on a manifest: e2e beside faster-whisper, each in a process of its own.

    python -m benchmarks.whisper libri/test.jsonl --every 16
    python -m benchmarks.whisper an4/test.jsonl --model adapted-run --peer-precision float32

The time is from samples to text, without word times and without loading.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.evaluation.scoring.rates import WER
from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer


def ours(args, converted):
    import e2e

    settings = {name: getattr(args, name) for name in ("language", "beam", "device", "precision", "threads")}
    recognizer = e2e.load(args.model or args.base, **settings)
    print(f"e2e runs {recognizer.describe_runtime()}, and faster-whisper in {args.peer_precision}.\n")
    size = recognizer.settings.batch_size

    def transcribe(clips):
        batches = (recognizer.encode(clips[start : start + size]) for start in range(0, len(clips), size))
        return [text for batch in batches for text in recognizer.decode_texts(batch, recognizer.settings)]

    return transcribe


def faster_whisper(args, converted):
    from faster_whisper import WhisperModel

    model = WhisperModel(converted, args.device, compute_type=args.peer_precision, cpu_threads=args.threads)
    options = {
        "language": args.language,
        "beam_size": args.beam,
        "temperature": 0,
        "without_timestamps": True,
    }
    return lambda clips: [
        "".join(part.text for part in model.transcribe(clip.samples, **options)[0]) for clip in clips
    ]


def convert(base, folder):
    from ctranslate2.converters import TransformersConverter

    TransformersConverter(base, copy_files=["tokenizer.json"]).convert(folder, force=True)


def measure(system, args, converted):
    rows = [row for row in read_manifest(args.manifest)[:: args.every] if row.duration <= 30]
    rows.sort(key=lambda row: row.duration)
    clips = [read_clip(row, 16000) for row in rows]
    transcribe = system(args, converted)
    normalize = Normalizer()
    transcribe(clips[:1])
    start = time.perf_counter()
    texts = transcribe(clips)
    seconds = time.perf_counter() - start
    references = [normalize(row.text) for row in rows]
    texts = [match_reference(*pair, normalize, args.language) for pair in zip(texts, references, strict=True)]
    rate = WER.errors(references, texts).sum() / WER.lengths(references).sum()
    return seconds, rate, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest")
    parser.add_argument("--base", default="openai/whisper-base")
    parser.add_argument("--model", help="what e2e runs, if that is not the base model")
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    parser.add_argument("--precision", default="auto", help="e2e's")
    parser.add_argument("--peer-precision", default="int8", help="faster-whisper's")
    parser.add_argument("--language", default="en")
    for name, default in (("every", 1), ("beam", 5), ("threads", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as converted:
        in_own_process(convert, args.base, converted)
        results = {
            system.__name__: in_own_process(measure, system, args, converted)
            for system in (ours, faster_whisper)
        }
    print("| system | seconds | WER | peak GB |\n|---|---|---|---|")
    for name, (seconds, rate, memory) in results.items():
        print(f"| {name} | {seconds:.1f} | {rate:.2%} | {memory:.2f} |")
    print(f"\ne2e has {results['faster_whisper'][0] / results['ours'][0]:.2f} times faster-whisper's speed.")


if __name__ == "__main__":
    main()
