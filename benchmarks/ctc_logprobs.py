"""Writes a CTC model's output for a manifest as dev-logprobs.npz, the input of the CTC search benchmarks.

    python -m benchmarks.ctc_logprobs MODEL libri/dev.jsonl --out $CORPORA/librispeech-10h/dev-logprobs.npz

The benchmarks expect a model over characters. docs/searching.md describes the file's arrays.
"""

import argparse
from pathlib import Path

import numpy as np

import e2e
from benchmarks.ctc_decoders import COST_STEPS_PER_NAT
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest

MAX_COST = 250  # fits into a byte


def ctc_output(model, rows):
    """Return the labels, and each utterance's log-probabilities [frames, labels].

    The blank comes first, special labels are left out, and the other labels are their text in lower case.
    """
    vocabulary = model.tokenizer
    kept = [vocabulary.blank, *(token for token, text in enumerate(vocabulary.spellings) if text)]
    encodings = model.encode([read_clip(row, model.sample_rate) for row in rows])
    labels = [vocabulary.spellings[token].decode().lower() for token in kept]
    return labels, [np.ascontiguousarray(each.outputs["ctc"][:, kept]) for each in encodings]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a model with a CTC head")
    parser.add_argument("manifest")
    parser.add_argument("--out", type=Path, required=True, help="the .npz file to write")
    arguments = parser.parse_args()
    rows = read_manifest(arguments.manifest)
    labels, log_probs = ctc_output(e2e.load(arguments.model), rows)
    cost = np.rint(-COST_STEPS_PER_NAT * np.concatenate(log_probs)).clip(0, MAX_COST)
    np.savez_compressed(
        arguments.out,
        labels=np.array(labels),
        ids=np.array([Path(row.audio).stem for row in rows]),
        frames=np.array([len(each) for each in log_probs]),
        cost=cost.astype(np.uint8),
    )


if __name__ == "__main__":
    main()
