"""CTC beam search with a word 4-gram on wav2vec 2.0's output, which is far surer than a small model's.

    python -m benchmarks.ctc_wav2vec2 libri/dev.jsonl --every 3

Both decoders are tuned alike, and return only text.
"""

import tempfile
from pathlib import Path

import numpy as np

import e2e
from benchmarks.ctc_decoders import (
    OURS,
    PYCTCDECODE,
    Decoders,
    Task,
    argument_parser,
    print_ratios,
    write_4gram,
)
from benchmarks.ctc_search import STEPS
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.search import CtcBeamSearch

STARTS = {
    OURS: {"lm_weight": 0.4, "length_bonus": 0.0, "unknown_penalty": 0.5},
    PYCTCDECODE: {"alpha": 0.4, "beta": 0.5, "unk_score_offset": -2.0},
}
PRUNINGS = {
    OURS: [{"beam": beam} for beam in (2, 4, 8, 32)],
    PYCTCDECODE: [{"beam_width": beam} for beam in (16, 100)],
}


class TextDecoders(Decoders):
    def _ours(self, **options):
        options["unknown_penalty"] = max(0.0, options["unknown_penalty"])
        return CtcBeamSearch(self.task.labels, 0, self.model, **options).decode_texts


def heard(name, rows):
    model = e2e.load(name)
    vocabulary = model.tokenizer
    kept = [vocabulary.blank, *(token for token, text in enumerate(vocabulary.spellings) if text)]
    encodings = model.encode([read_clip(row, model.sample_rate) for row in rows])
    return Task(
        [vocabulary.spellings[token].decode().lower() for token in kept],
        [np.ascontiguousarray(each.outputs["ctc"][:, kept]) for each in encodings],
        [model.normalizer(row.text) for row in rows],
        list,
    )


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("manifest")
    parser.add_argument("--model", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--every", type=int, default=1)
    args = parser.parse_args()
    task = heard(args.model, read_manifest(args.manifest)[:: args.every])
    with tempfile.TemporaryDirectory() as folder:
        decoders = TextDecoders(task, write_4gram(args.corpora, Path(folder) / "lm.arpa"))
        weights = {
            name: decoders.tune(name, STARTS[name], STEPS[name], PRUNINGS[name][-2], task) for name in STARTS
        }
        print_ratios(decoders.race(weights, PRUNINGS))


if __name__ == "__main__":
    main()
