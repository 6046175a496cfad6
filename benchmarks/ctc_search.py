"""CTC beam search over characters with a word 4-gram: WER against time for e2e, pyctcdecode and Flashlight.

All three have their weights from the same search on the same quarter of the data; --tune repeats it.
"""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.ctc_decoders import (
    FLASHLIGHT,
    OURS,
    PYCTCDECODE,
    Decoders,
    Options,
    Result,
    Task,
    argument_parser,
    print_ratios,
    read_task,
    write_4gram,
)

WEIGHTS = {
    OURS: {"lm_weight": 0.8, "length_bonus": -0.5, "unknown_penalty": 1.5},
    PYCTCDECODE: {"alpha": 0.7, "beta": 1.5, "unk_score_offset": -10.0},
    FLASHLIGHT: {"lm_weight": 1.38, "word_score": -1.0},
}
STEPS = {
    OURS: {"lm_weight": 0.1, "length_bonus": 0.5, "unknown_penalty": 0.5},
    PYCTCDECODE: {"alpha": 0.1, "beta": 0.5, "unk_score_offset": 4.0},
    FLASHLIGHT: {"lm_weight": 0.23, "word_score": 0.5},  # its LM scores are to base 10
}
PRUNINGS = {
    OURS: [{"beam": beam} for beam in (6, 8, 12, 16, 32, 128)],
    PYCTCDECODE: [{"beam_width": beam} for beam in (16, 32, 100)],
    FLASHLIGHT: [
        {"beam_size": 32, "beam_threshold": 8, "beam_size_token": 6},
        {"beam_size": 100, "beam_threshold": 8, "beam_size_token": 10},
        {"beam_size": 500, "beam_threshold": 10, "beam_size_token": 10},
    ],
}
TUNED_AT = {
    OURS: {"beam": 32},
    PYCTCDECODE: {"beam_width": 32},
    FLASHLIGHT: {"beam_size": 100, "beam_threshold": 12, "beam_size_token": 10},
}


def plot(results: Sequence[Result], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for decoder in PRUNINGS:
        points = sorted((result.seconds, result.wer) for result in results if result.decoder == decoder)
        axes.plot(*zip(*points, strict=True), marker="o", label=decoder)
    axes.set(xscale="log", xlabel="CPU seconds on one thread", ylabel="WER, %")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def compare(
    task: Task,
    corpora: Path,
    weights: Mapping[str, Options],
    prunings: Mapping[str, Sequence[Options]],
    tune_at: Mapping[str, Options] | None,
) -> list[Result]:
    """Measure the decoders. With `tune_at`, first tune their weights under that pruning."""
    with tempfile.TemporaryDirectory() as folder:
        decoders = Decoders(task, write_4gram(corpora, Path(folder) / "4gram.arpa"))
        if tune_at:
            weights = {
                name: decoders.tune(name, start, STEPS[name], tune_at[name], task.quarter())
                for name, start in weights.items()
            }
        results = decoders.measure(weights, prunings)
    print_ratios(results)
    return results


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--tune", action="store_true", help="search the weights again first")
    parser.add_argument("--quarter", action="store_true", help="decode only every fourth utterance")
    parser.add_argument("--plot", type=Path, help="where to write a picture of the results")
    arguments = parser.parse_args()
    task = read_task(arguments.corpora)
    task = task.quarter() if arguments.quarter else task
    results = compare(task, arguments.corpora, WEIGHTS, PRUNINGS, TUNED_AT if arguments.tune else None)
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
