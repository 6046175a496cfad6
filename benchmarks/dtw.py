"""Template search against dtaidistance: the nearest of all FSDD clips, on 12 cepstra with deltas.

Both sides compute the same distance (symmetric steps, squared Euclidean costs) on one thread.
"""

import argparse
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from dtaidistance import dtw_cc

from e2e.audio.reading import Clip, read_audio
from e2e.baselines.dtw.config import Warping
from e2e.baselines.dtw.nearest import TemplateIndex
from e2e.frontend.classic import FeatureConfig, extract

SAMPLE_RATE_HZ = 8000
TEST_TAKES = 5  # FSDD's test set is the first recordings of each digit by each speaker
FEATURES = FeatureConfig(cepstra=12, deltas=1, normalize="utterance")


def dtaidistance_nearest(query: np.ndarray, templates: Sequence[np.ndarray], prune: bool) -> float:
    """Return the nearest distance by dtaidistance's C routine, for which a `max_dist` of 0 is no bound."""
    query = query.astype(np.float64)
    best = np.inf
    for template in templates:
        best = min(
            best, dtw_cc.distance_ndim(query, template, max_dist=best if prune and best < np.inf else 0)
        )
    return best


def compare_searches(
    searches: dict[str, Callable[[np.ndarray], float]], queries: Sequence[np.ndarray]
) -> None:
    """Print each search's time against the first's. They take turns, so a busy machine slows all alike."""
    seconds = np.zeros(len(searches))
    found = np.zeros((len(searches), len(queries)))
    for search in searches.values():
        search(queries[0])
    for column, query in enumerate(queries):
        for row, search in enumerate(searches.values()):
            start = time.process_time()
            found[row, column] = search(query)
            seconds[row] += time.process_time() - start
    print("| search | ms a query | time over ours | largest relative difference |\n|---|---|---|---|")
    for name, spent, distances in zip(searches, seconds, found, strict=True):
        difference = np.abs(distances / found[0] - 1).max()
        print(f"| {name} | {1000 * spent / len(queries):.1f} | {spent / seconds[0]:.1f} | {difference:.0e} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    corpora = os.environ.get("E2E_CORPORA")
    parser.add_argument(
        "--corpora", type=Path, default=corpora, required=not corpora, help="or set E2E_CORPORA"
    )
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use only every Nth test clip")
    args = parser.parse_args()

    paths = sorted((args.corpora / "fsdd" / "recordings").iterdir())
    test_paths = [path for path in paths if int(path.stem.rpartition("_")[2]) < TEST_TAKES]
    queries, templates = (
        extract([Clip(read_audio(path, SAMPLE_RATE_HZ)) for path in part], SAMPLE_RATE_HZ, FEATURES)
        for part in (test_paths[:: args.every], sorted(set(paths) - set(test_paths)))
    )
    index = TemplateIndex(templates, "squared", Warping("symmetric", normalize=False))
    float64_templates = [template.astype(np.float64) for template in templates]
    print(f"{len(queries)} queries, {len(templates):,} templates\n")
    searches = {
        "e2e": lambda query: float(np.sqrt(index.distances(query, within=1).min())),
        "dtaidistance": lambda query: dtaidistance_nearest(query, float64_templates, prune=False),
        "dtaidistance, pruned by the best so far": lambda query: dtaidistance_nearest(
            query, float64_templates, prune=True
        ),
    }
    compare_searches(searches, queries)


if __name__ == "__main__":
    main()
