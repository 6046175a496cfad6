"""The editor on a project of 100 hours: how soon it opens, how soon the next segment plays, and export.

    python -m benchmarks.review_scale AUDIO

AUDIO is any speech file. It is repeated into an MP3 of an hour, which stands for each of the recordings.
This needs Chromium.
"""

import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from playwright.sync_api import sync_playwright

from e2e.audio.reading import read_audio
from e2e.hypothesis import Word
from e2e.project.recordings import ProjectRecording, store_recording
from e2e.project.segments import ProjectSegment, store_segment
from e2e.project.store import Project

HOURS = 100
SEGMENT_SECONDS = 4
RATE = 16000
NOTE_PLAYING = """window.Audio = function () {
  const sound = document.createElement("audio");
  sound.addEventListener("playing", () => (window.playingAt = performance.now()));
  return sound;
};
addEventListener("keydown", () => ([window.pressedAt, window.playingAt] = [performance.now(), 0]), true);"""


def make_project(folder, speech):
    minute = np.resize(read_audio(speech, RATE), 60 * RATE)
    soundfile.write(
        audio := folder / "hour.mp3", minute, RATE, bitrate_mode="CONSTANT", compression_level=0.8
    )
    audio.write_bytes(
        audio.read_bytes()[audio.read_bytes().index(b"\xff\xf3", 200) :] * 60
    )  # without its header
    project = Project.open_or_create(folder / "project")
    rng = random.Random(0)
    with project.writing() as connection:
        for hour in range(HOURS):
            facts = {"size": audio.stat().st_size, "duration": 3600, "sample_rate": RATE, "is_drafted": True}
            recording = ProjectRecording(name=str(hour), digest=str(hour), **facts).placed_at(
                audio, project.folder
            )
            id_ = store_recording(connection, recording).id
            for start in range(0, 3600, SEGMENT_SECONDS):
                words = tuple(
                    Word("word", start + n / 3, start + (n + 1) / 3, rng.random()) for n in range(11)
                )
                text = " ".join(word.text for word in words)
                segment = ProjectSegment(recording=id_, start=start, end=start + 3.8, text=text, words=words)
                store_segment(connection, segment.with_drawn_split(str(hour)))
    return project.folder


def main():
    e2e = [sys.executable, "-m", "e2e"]
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        project = make_project(Path(folder), sys.argv[1])
        flags = ["--autoplay-policy=no-user-gesture-required", "--disable-gpu"]
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
        page.add_init_script(NOTE_PLAYING)
        started = time.perf_counter()
        with subprocess.Popen(
            [*e2e, "review", project, "--port", "0"], stderr=subprocess.PIPE, text=True
        ) as server:
            try:
                page.goto(server.stderr.readline().split()[-1])
                page.wait_for_selector("#context .word")
                print(
                    f"From the command to the first segment on screen: {time.perf_counter() - started:.2f} s"
                )
                delays = []
                for _ in range(12):
                    time.sleep(2)
                    page.keyboard.press("Enter")
                    while not page.evaluate("window.playingAt"):
                        time.sleep(0.05)
                    delays.append(page.evaluate("playingAt - pressedAt") / 1000)
                print(
                    f"Enter to sound: median {statistics.median(delays):.3f} s, at most {max(delays):.3f} s"
                )
            finally:
                server.terminate()
        started = time.perf_counter()
        export = subprocess.Popen([*e2e, "convert", project, "--out", f"{folder}/all.json"])
        megabytes = os.wait4(export.pid, 0)[2].ru_maxrss / 1024
        print(f"Export to JSON: {time.perf_counter() - started:.0f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
