"""Our pitch tracker beside Praat's, through praat-parselmouth, with the same range and step."""

import argparse
import time

import numpy as np
import parselmouth

from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.frontend.classic.pitch import HIGHEST, LOWEST, STEP_SECONDS, track_pitch

RATE = 16000


def both_tracks(clips):
    """Our hertz and Praat's at each of its frames, and the CPU seconds of each."""
    pairs, seconds = [], np.zeros(2)
    for samples in clips:
        started = time.process_time()
        ours = track_pitch(samples, RATE).hertz
        between = time.process_time()
        theirs = parselmouth.Sound(samples.astype(float), RATE).to_pitch(STEP_SECONDS, LOWEST, HIGHEST)
        seconds += between - started, time.process_time() - between
        nearest = (theirs.xs() / STEP_SECONDS).astype(int)
        pairs.append([ours[nearest], theirs.selected_array["frequency"]])
    return *np.hstack(pairs), seconds


def agreement(ours, theirs):
    """The share of frames with the same voicing; of those voiced in both, 20% apart; and their median gap."""
    gaps = np.abs(ours[ours * theirs > 0] / theirs[ours * theirs > 0] - 1)
    return np.mean((ours > 0) == (theirs > 0)), np.mean(gaps > 0.2), np.median(gaps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("--every", type=int, default=1, help="take only every so many clips")
    args = parser.parse_args()
    clips = [read_clip(utterance, RATE).samples for utterance in read_manifest(args.manifest)[:: args.every]]
    track_pitch(clips[0], RATE)
    ours, theirs, seconds = both_tracks(clips)
    alike, gross, median = agreement(ours, theirs)
    print(f"{len(ours):,} frames: voicing agrees in {alike:.1%}")
    print(f"voiced in both: {gross:.2%} are over 20% apart, and the median gap is {median:.2%}")
    print("times real time: e2e {:.0f}, Praat {:.0f}".format(*sum(map(len, clips)) / RATE / seconds))


if __name__ == "__main__":
    main()
