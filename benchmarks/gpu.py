"""Recognition on this machine's GPU, in each of its precisions, beside the CPU in float32.

    python -m benchmarks.gpu libri/test.jsonl --model openai/whisper-base

benchmarks.whisper takes --device cuda to run beside faster-whisper, and benchmarks.adapting times training.
"""

import argparse
import tempfile
from pathlib import Path

import e2e
from e2e.data.manifest import read_manifest, write_manifest
from e2e.runtime import Runtime, supported_precisions


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest")
    parser.add_argument("--model", default="openai/whisper-base")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--every", type=int, default=4, help="use every Nth clip")
    args = parser.parse_args()
    device = Runtime(args.device).checked().device
    runtimes = dict.fromkeys([("cpu", "float32"), *((device, each) for each in supported_precisions(device))])
    print("| runs | batch size | WER | times real time | clips whose text differs from the first row's |")
    print("|---|---|---|---|---|")
    first = None
    with tempfile.TemporaryDirectory() as folder:
        part = Path(folder, "part.jsonl")
        write_manifest(part, read_manifest(args.manifest)[:: args.every])
        for name, precision in runtimes:
            model = e2e.load(args.model, device=name, precision=precision)
            result = e2e.evaluate(model, part)
            texts = [each.text for each in result.hypotheses.values()]
            first = first or texts
            differing = sum(ours != theirs for ours, theirs in zip(texts, first, strict=True))
            print(
                f"| {model.describe_runtime()} | {model.settings.batch_size} | {result.wer:.2%} "
                f"| {1 / result.rtf:.1f} | {differing} of {len(texts)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
