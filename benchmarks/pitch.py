"""Compare our pitch tracker with Praat's (praat-parselmouth), at the same pitch range and frame shift."""

import argparse
import time

import numpy as np
import parselmouth

from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.frontend.classic.pitch import MAX_PITCH_HERTZ, MIN_PITCH_HERTZ, STEP_SECONDS, track_pitch

RATE = 16000


def both_tracks(clips):
    """Return our pitch and Praat's in Hz at each of Praat's frames, and each tracker's CPU seconds."""
    pairs = []
    seconds = np.zeros(2)
    for samples in clips:
        started = time.process_time()
        ours = track_pitch(samples, RATE).hertz
        between = time.process_time()
        theirs = parselmouth.Sound(samples.astype(float), RATE).to_pitch(
            STEP_SECONDS, MIN_PITCH_HERTZ, MAX_PITCH_HERTZ
        )
        seconds += between - started, time.process_time() - between
        nearest = (theirs.xs() / STEP_SECONDS).astype(int)
        pairs.append([ours[nearest], theirs.selected_array["frequency"]])
    return *np.hstack(pairs), seconds


def agreement(ours, theirs):
    """Return the voicing agreement, the gross pitch error rate (over 20% apart) and the median deviation."""
    gaps = np.abs(ours[ours * theirs > 0] / theirs[ours * theirs > 0] - 1)
    return np.mean((ours > 0) == (theirs > 0)), np.mean(gaps > 0.2), np.median(gaps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest")
    parser.add_argument("--every", type=int, default=1, help="use only every n-th clip")
    args = parser.parse_args()
    clips = [read_clip(utterance, RATE).samples for utterance in read_manifest(args.manifest)[:: args.every]]
    track_pitch(clips[0], RATE)
    ours, theirs, seconds = both_tracks(clips)
    voicing_agreement, gross_pitch_error, median = agreement(ours, theirs)
    print(f"{len(ours):,} frames: voicing agrees in {voicing_agreement:.1%}")
    print(f"voiced in both: {gross_pitch_error:.2%} are over 20% apart, and the median gap is {median:.2%}")
    print("times real time: e2e {:.0f}, Praat {:.0f}".format(*sum(map(len, clips)) / RATE / seconds))


if __name__ == "__main__":
    main()
