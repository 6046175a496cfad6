"""Start-up time and peak memory of `e2e fit` as the corpus grows. Needs librispeech-10h.

The million rows repeat the corpus's utterances under new ids. The other two runs train a whole epoch.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

from e2e.data.manifest import read_manifest, write_manifest

SMALL_MODEL = ["--model.encoder.width=32", "--model.encoder.blocks=1", "--model.tokenizer.kind=unigram"]


def fit(rows, *flags):
    """Return the seconds and the peak memory in gigabytes of `e2e fit` on `rows`."""
    with tempfile.TemporaryDirectory() as folder:
        write_manifest(Path(folder, "train.jsonl"), rows)
        write_manifest(Path(folder, "dev.jsonl"), [replace(next(iter(rows)), id="dev")])
        folders = [f"--data.dir={folder}", f"--trainer.default_root_dir={folder}"]
        start = time.monotonic()
        command = [sys.executable, "-m", "e2e", "fit", *folders, *SMALL_MODEL, *flags]
        _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
        assert status == 0
        return time.monotonic() - start, usage.ru_maxrss / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", help="librispeech-10h's train.jsonl, from e2e prepare")
    rows = read_manifest(parser.parse_args().manifest)
    print("| training set | trained | seconds | peak memory |\n|---|---|---|---|")
    for part in (rows[::10], rows):
        seconds, peak = fit(part, "--trainer.max_epochs=1")
        hours = sum(row.duration for row in part) / 3600
        print(
            f"| {hours:.1f} hours | one epoch | {seconds:.0f} | {peak:.2f} GB |",
            flush=True,
        )
    seconds, peak = fit(Repeated(rows, 1_000_000), "--trainer.max_steps=1")
    print(f"| 1,000,000 rows | one step | {seconds:.0f} | {peak:.2f} GB |")


class Repeated:
    """The `rows` repeated under new ids up to `count`, without holding the copies in memory."""

    def __init__(self, rows, count):
        self.rows = rows
        self.count = count

    def __iter__(self):
        return (
            replace(row, id=str(number)) for number, row in enumerate(islice(cycle(self.rows), self.count))
        )


if __name__ == "__main__":
    main()
