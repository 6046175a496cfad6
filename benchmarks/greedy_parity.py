"""Whether our greedy search writes what transformers writes. Prints each utterance where it does not.

python -m benchmarks.greedy_parity openai/whisper-tiny libri/test.jsonl --every 6
"""

import argparse

from transformers import pipeline

import e2e
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("manifest")
    parser.add_argument("--every", type=int, default=1)
    args = parser.parse_args()
    ours, theirs = e2e.load(args.model, search="greedy"), pipeline("automatic-speech-recognition", args.model)
    options = {"generate_kwargs": {"num_beams": 1}} if "attention" in ours.heads else {}
    rows, same = [row for row in read_manifest(args.manifest)[:: args.every] if row.duration <= 30], 0
    for row in rows:
        clip = read_clip(row, ours.sample_rate)
        (text,) = ours.decode_texts(ours.encode([clip]), ours.settings)
        expected = " ".join(theirs(clip.samples, **options)["text"].split())
        same += text == expected
        if text != expected:
            print(f"{row.id}\n  e2e           {text}\n  transformers  {expected}")
    print(f"The same text for {same} of {len(rows)} utterances.")


if __name__ == "__main__":
    main()
