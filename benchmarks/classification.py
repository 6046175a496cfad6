"""The accuracy of e2e classify on EmoDB's emotions and on FSDD's digits and speakers, and its whole time.

EmoDB's actors are held out by the command itself. FSDD's test set is its takes 0 to 4. With --dev, only the
first six actors are used, and takes 5 to 9 stand in for the test set.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TASKS = ("emotion", "digit", "speaker")
LAST_DEV_ACTOR = "12"


def table_of(task, corpora, is_dev):
    """Yield the lines of a CSV file of the task's clips."""
    if task == "emotion":
        yield "path,emotion"
        for path in sorted(corpora.glob("emodb/*/*")):
            if not is_dev or path.name[:2] <= LAST_DEV_ACTOR:
                yield f"{path},{path.parent.name}"
        return
    yield "path,digit,speaker,split"
    first_take = 5 if is_dev else 0
    for path in sorted(corpora.glob("fsdd/recordings/*")):
        digit, speaker, take = path.stem.split("_")
        if int(take) >= first_take:
            yield f"{path},{digit},{speaker},{'test' if int(take) < first_take + 5 else 'train'}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to e2e classify fit.")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--dev", action="store_true")
    args, flags = parser.parse_known_args()
    for task in args.tasks:
        with tempfile.TemporaryDirectory() as folder:
            table, run = Path(folder, "clips.csv"), Path(folder, "run")
            table.write_text("\n".join(table_of(task, Path(os.environ["E2E_CORPORA"]).resolve(), args.dev)))
            started = time.perf_counter()
            command = ["classify", "fit", table, "--label", task, "--out", run, *flags]
            subprocess.run([sys.executable, "-m", "e2e", *command], check=True)
            accuracy = json.loads((run / "classification.json").read_text())["accuracy"]
            print(f"{task}: {accuracy:.1%} in {time.perf_counter() - started:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
