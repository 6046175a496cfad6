"""The CTC search on its own: the first compilation, 50 tuning trials, and two threads against one."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

import lm
from benchmarks.ctc_decoders import OURS, Task, argument_parser, read_task, write_4gram
from benchmarks.ctc_search import WEIGHTS
from e2e.search import CtcBeamSearch

TRIALS = 50
FIRST_USE = """
import time
from e2e.search import CtcBeamSearch
start = time.process_time()
CtcBeamSearch(["", "a"]).decode([[-1, -2]])
print(time.process_time() - start)
"""


def compile_seconds(empty_folder: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": empty_folder}
    return float(subprocess.check_output([sys.executable, "-c", FIRST_USE], env=environment))


def tuning(task: Task, model: lm.LanguageModel) -> tuple[float, float]:
    """Return the CPU time of trials at random weights and the default beam, and their best WER."""
    trials = np.random.default_rng(0).uniform((0, -2, 0), (1.5, 3, 5), (TRIALS, 3))
    start = time.process_time()
    rates = []
    for weight, bonus, penalty in trials:
        search = CtcBeamSearch(task.labels, 0, model, weight, bonus, unknown_penalty=penalty)
        rates.append(task.wer(search.decode_texts(task.log_probs)))
    return time.process_time() - start, min(rates)


def wall_seconds(search: CtcBeamSearch, task: Task, threads: int) -> float:
    return min(timeit.repeat(lambda: search.decode_batch(task.log_probs, threads), number=1, repeat=5))


def main() -> None:
    corpora = argument_parser(__doc__).parse_args().corpora
    task = read_task(corpora)
    print("| measure | result |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        print(f"| first compilation | {compile_seconds(folder):.1f} s |")
        model = lm.load(write_4gram(corpora, Path(folder) / "4gram.bin"))
        search = CtcBeamSearch(task.labels, 0, model, **WEIGHTS[OURS])
        one, two = wall_seconds(search, task, 1), wall_seconds(search, task, 2)
        print(f"| two threads against one, beam 32 | {one / two:.2f} times ({one:.2f} s, {two:.2f} s) |")
        seconds, best = tuning(task, model)
        print(f"| {TRIALS} tuning trials | {seconds:.1f} s (best WER {best:.2f}) |")


if __name__ == "__main__":
    main()
