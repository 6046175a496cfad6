"""CTC beam search with a word 4-gram on wav2vec 2.0's output, which is far peakier than a small model's.

    python -m benchmarks.ctc_wav2vec2 libri/dev.jsonl --every 3

Both decoders are tuned alike, and return only text.
"""

import tempfile
from pathlib import Path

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
from benchmarks.ctc_logprobs import ctc_output
from benchmarks.ctc_search import STEPS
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


def make_task(name, rows):
    model = e2e.load(name)
    labels, log_probs = ctc_output(model, rows)
    return Task(
        labels,
        log_probs,
        [model.normalizer(row.text) for row in rows],
        list,
    )


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("manifest")
    parser.add_argument("--model", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--every", type=int, default=1)
    args = parser.parse_args()
    task = make_task(args.model, read_manifest(args.manifest)[:: args.every])
    with tempfile.TemporaryDirectory() as folder:
        decoders = TextDecoders(task, write_4gram(args.corpora, Path(folder) / "lm.arpa"))
        weights = {
            name: decoders.tune(name, STARTS[name], STEPS[name], PRUNINGS[name][-2], task) for name in STARTS
        }
        print_ratios(decoders.measure(weights, PRUNINGS))


if __name__ == "__main__":
    main()
