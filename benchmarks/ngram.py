"""N-gram models against KenLM: estimating, reading ARPA, opening the binary form, and looking up.

Every figure comes from a fresh process with warm caches. Times are CPU seconds over all threads,
and include starting Python and numba.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

E2E_LM = [sys.executable, "-m", "e2e", "lm"]
READ_KENLM = "import kenlm, sys; kenlm.Model(sys.argv[1])"
READ = "import lm, sys; lm.load(sys.argv[1])"
OPEN = """
import lm, lm.ngram.model, sys, time
start = time.process_time()
model = lm.load(sys.argv[1])
print(time.process_time() - start, sum(model.counts))
"""
LOOK_UP = """
import lm, numpy, sys, time
from lm.ngram.lookup import walk
model = lm.load(sys.argv[1])
chance = numpy.exp(model.unigrams.astype(float))
units = numpy.random.default_rng(0).choice(len(chance), 2_000_000, p=chance / chance.sum())
walk(model.table, model.start_state, units[:10_000])
start = time.process_time()
walk(model.table, model.start_state, units)
print((time.process_time() - start) / len(units))
"""


@dataclass(frozen=True)
class ProcessResult:
    seconds: float
    megabytes: float
    output: str


def run(*command: object) -> ProcessResult:
    """Run a command, and return its CPU time, peak memory and output."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        process = subprocess.Popen([str(part) for part in command], stdout=out, stderr=err)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise SystemExit(f"{command[0]} failed:\n{err.read()}")
        kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
        return ProcessResult(usage.ru_utime + usage.ru_stime, kilobytes / 1000, out.read())


def enlarged(text: Path, times: int) -> Iterator[str]:
    """Yield the text, then copies with each word swapped for one about as common, to give new n-grams."""
    lines = text.read_text(encoding="utf-8").splitlines()
    words = [word for word, _ in Counter(word for line in lines for word in line.split()).most_common()]
    rng = random.Random(0)
    swap = {word: word for word in words}
    for _ in range(times):
        yield from (" ".join(swap[word] for word in line.split()) + "\n" for line in lines)
        ranks = sorted(range(len(words)), key=lambda rank: (rank + 5) * rng.uniform(1, 2))
        swap = {word: words[rank] for word, rank in zip(words, ranks, strict=True)}


def print_row(what: str, ours: float, theirs: float | None = None, digits: int = 2) -> None:
    peer = f"{theirs:,.{digits}f} | {ours / theirs:.2f}" if theirs else "|"
    print(f"| {what} | {ours:,.{digits}f} | {peer} |", flush=True)


def print_costs(what: str, ours: ProcessResult, theirs: ProcessResult | None) -> None:
    print_row(f"{what}, s", ours.seconds, theirs.seconds if theirs else None)
    print_row(f"{what}, peak MB", ours.megabytes, theirs.megabytes if theirs else None, digits=0)


def compare(text: Path, dev: Path, order: int, lmplz: str | None, scratch: Path) -> None:
    ours = scratch / "ours.arpa"
    theirs = scratch / "theirs.arpa"
    binary = scratch / "ours.bin"
    print("| | e2e | KenLM | ratio |\n|---|---|---|---|")
    flags = ["-o", order, "-S", "1G", "-T", scratch, "--discount_fallback", "--text", text, "--arpa", theirs]
    peer = run(lmplz, *flags) if lmplz else None
    print_costs("estimate and write ARPA", run(*E2E_LM, "ngram", text, "--order", order, "--out", ours), peer)
    print_costs(
        "read ARPA", run(sys.executable, "-c", READ, ours), run(sys.executable, "-c", READ_KENLM, ours)
    )
    run(*E2E_LM, "convert", ours, "--out", binary)
    print_row("dev perplexity", perplexity(binary, dev), perplexity(theirs, dev) if lmplz else None)
    seconds, ngrams = map(float, run(sys.executable, "-c", OPEN, binary).output.split())
    print_row("n-grams", ngrams, count_ngrams(theirs) if lmplz else None, digits=0)
    print_row("binary form, bytes an n-gram", binary.stat().st_size / ngrams, digits=1)
    print_row("open the binary form, s", seconds, digits=3)
    print_row(
        "look up a random word, ns", float(run(sys.executable, "-c", LOOK_UP, binary).output) * 1e9, digits=0
    )


def perplexity(model: Path, dev: Path) -> float:
    return json.loads(run(*E2E_LM, "perplexity", model, dev, "--json").output)["perplexity"]


def count_ngrams(arpa: Path) -> int:
    with arpa.open("rb") as file:
        return sum(int(line.split(b"=")[1]) for line in file.readlines(1000) if line.startswith(b"ngram "))


def warm_up(dev: Path, scratch: Path) -> None:
    run(*E2E_LM, "ngram", dev, "--out", scratch / "small.arpa")
    perplexity(scratch / "small.arpa", dev)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    corpora = os.environ.get("E2E_CORPORA")
    parser.add_argument(
        "--corpora", type=Path, default=corpora, required=not corpora, help="or set E2E_CORPORA"
    )
    parser.add_argument("--lmplz", default=shutil.which("lmplz"), help="KenLM's estimator, if not on PATH")
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10], help="sizes of text to measure")
    args = parser.parse_args()
    corpus = args.corpora / "librispeech-10h"
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        text = scratch / "text.txt"
        dev = scratch / "dev.txt"
        lines = [
            line for path in corpus.glob("dev*/**/*.trans.txt") for line in path.read_text().splitlines()
        ]
        dev.write_text("".join(line.partition(" ")[2] + "\n" for line in lines))
        warm_up(dev, scratch)
        for times in args.times:
            with text.open("w", encoding="utf-8") as file:
                file.writelines(enlarged(corpus / "lm-text.txt", times))
            print(f"\nWord {args.order}-gram on {times} x lm-text.txt\n")
            compare(text, dev, args.order, args.lmplz, scratch)


if __name__ == "__main__":
    main()
