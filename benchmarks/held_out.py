"""Leave-one-speaker-out accuracy of DTW and the whole-word HMM on the Free Spoken Digit Dataset (FSDD).

For each speaker, a model is trained on the other five's training clips, and tested on this one's 50.
"""

import argparse
from pathlib import Path

from e2e.baselines.dtw import train_dtw
from e2e.baselines.hmm import train_hmm
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="FSDD's manifests, from e2e prepare")
    data = parser.parse_args().data
    train, test = read_manifest(data / "train.jsonl"), read_manifest(data / "test.jsonl")
    for name, trainer in (("DTW", train_dtw), ("HMM", train_hmm)):
        correct = {}
        for speaker in sorted({row.speaker for row in test}):
            model = trainer([row for row in train if row.speaker != speaker])
            rows = [row for row in test if row.speaker == speaker]
            hypotheses = model.recognize([read_clip(row, model.sample_rate) for row in rows])
            correct[speaker] = sum(each.text == row.text for each, row in zip(hypotheses, rows, strict=True))
        print(f"{name}: {sum(correct.values())} of {len(test)} right", correct, flush=True)


if __name__ == "__main__":
    main()
