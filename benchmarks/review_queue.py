"""How well the review queue finds errors, and what a model gains from following it.

    python -m benchmarks.review_queue errors MODEL DATA/test.jsonl --out FOLDER
    python -m benchmarks.review_queue user MODEL DATA --out FOLDER

``errors`` drafts a manifest's clips, and gives the share of the errors in the first quarter of the queue.
``user`` drafts a pool of training clips, corrects some minutes in the queue's order and at random, adapts the
model on each choice, and tests both. Either goes on where it was stopped.
"""

import argparse
import json
import random
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile

import e2e
from e2e.audio.reading import read_audio
from e2e.cli.main import main as command
from e2e.data.manifest import read_manifest, write_manifest
from e2e.evaluation.confidence import first_quarter_share
from e2e.evaluation.scoring.rates import WER
from e2e.formats.segment import Segment
from e2e.project.edits import Edit, apply_edit
from e2e.project.queue import queue_order
from e2e.project.segments import ProjectSegment, store_segment
from e2e.project.store import Project
from e2e.review.drafting import Drafter
from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer
from e2e.transcription.transcriber import Transcriber

RATE = 16000
PAUSE_SECONDS = 0.5


def segments_by_id(project):
    return {segment.id: segment for each in project.recordings() for segment in project.segments_of(each)}


def report_errors(project, references):
    """Print where the errors lie. `references` has the true text of each segment by its id."""
    segments = segments_by_id(project)
    order = queue_order(project)
    texts = [match_reference(segments[id_].text, references[id_], Normalizer(), "en") for id_ in order]
    errors = WER.errors([references[id_] for id_ in order], texts)
    seconds = np.array([segments[id_].seconds for id_ in order])
    found = first_quarter_share(-np.arange(len(order)) * seconds, errors, seconds)
    best = first_quarter_share(errors, errors, seconds)
    print(f"{len(order)} segments, {errors.sum()} errors. First quarter: {found:.1%}, at best {best:.1%}.")


def measure_errors(args):
    clips = read_manifest(args.data)[:: args.every]
    flags = ["--out", str(args.out), "--no-serve", "--language", "en", "--threads", str(args.threads)]
    assert not command(["review", args.model, *(clip.audio for clip in clips), *flags])
    project = Project(args.out)
    text_of = {Path(clip.audio).stem: clip.text for clip in clips}
    references = {}
    for recording in project.recordings():
        segments = project.segments_of(recording)
        references |= divided_text(text_of[recording.name], segments)
    report_errors(project, references)


def divided_text(reference, segments):
    """Give each of a clip's segments the reference's words that align with its draft."""
    from e2e.project.text_changes import timed_words

    if not segments:
        return {}
    drafted = [word for segment in segments for word in segment.words]
    words = defaultdict(list)
    for word in timed_words(reference, drafted, segments[0].start, segments[-1].end):
        own = next((each for each in segments if (word.start + word.end) / 2 <= each.end), segments[-1])
        words[own.id].append(word.text)
    return {segment.id: " ".join(words[segment.id]) for segment in segments}


def draft_pool(args):
    """Join each speaker's clips into a recording with a segment for each clip, so that the text is known."""
    clips = read_manifest(args.data / "train.jsonl")
    clips = clips[:: round(sum(clip.duration for clip in clips) / 60 / args.pool_minutes)]
    known = args.out / "references.json"
    if not known.exists():
        shutil.rmtree(args.out / "pool", ignore_errors=True)
        (args.out / "audio").mkdir(parents=True, exist_ok=True)
        project = Project.open_or_create(args.out / "pool")
        references = {}
        for speaker in dict.fromkeys(clip.speaker for clip in clips):
            parts, turns = [], []
            for clip in (clip for clip in clips if clip.speaker == speaker):
                start = sum(map(len, parts)) / RATE
                parts += [read_audio(clip.audio, RATE), np.zeros(round(PAUSE_SECONDS * RATE), np.float32)]
                turns.append(Segment(clip.text, round(start, 3), round(start + clip.duration, 3)))
            soundfile.write(path := args.out / "audio" / f"{speaker}.flac", np.concatenate(parts), RATE)
            (recording,), _ = project.add_audio({speaker: path})
            with project.writing() as connection:
                for turn in turns:
                    segment = ProjectSegment(
                        recording=recording.id, start=turn.start, end=turn.end, speaker=speaker
                    )
                    references[store_segment(connection, segment.with_drawn_split(recording.digest)).id] = (
                        turn.text
                    )
        known.write_text(json.dumps(references))
    project = Project(args.out / "pool")
    transcriber = Transcriber(e2e.load(args.model, language="en", threads=args.threads))
    drafter = Drafter(project, transcriber, project.model_id(args.model, args.model))
    assert not list(drafter.redraft(project.recordings()))
    return project, {int(id_): text for id_, text in json.loads(known.read_text()).items()}


def simulate_user(args):
    pool, references = draft_pool(args)
    report_errors(pool, references)
    if args.draft_only:
        return
    segments = segments_by_id(pool)
    write_manifest(test := args.out / "test.jsonl", read_manifest(args.data / "test.jsonl")[:: args.every])
    orders = {
        "queue": queue_order(pool),
        "random": random.Random(args.seed).sample(list(segments), len(segments)),
    }
    for name, order in orders.items():
        folder = args.out / f"{name}-{args.seed}"
        if not (folder / "run" / "model.e2e").exists():
            shutil.rmtree(folder / "project", ignore_errors=True)
            project = Project(shutil.copytree(pool.folder, folder / "project"))
            ends = np.cumsum([segments[id_].seconds for id_ in order])
            for id_ in order[: np.searchsorted(ends, 60 * args.minutes)]:
                correction = {
                    "segment": id_,
                    "revision": "",
                    "text": references[id_],
                    "speaker": segments[id_].speaker,
                }
                apply_edit(project, Edit(str(id_), "user", "accept", correction))
            e2e.prepare(project.folder, folder / "data")
            options = {
                "trainer.max_epochs": 1,
                "trainer.limit_val_batches": 1,
                "data.speeds": [1.0],
                "data.batch_seconds": 12,
                "model.adaptation.keep": 0.2,
                "model.adaptation.language": "en",
            }
            flags = [f"--{key}={value}" for key, value in options.items()]
            flags += [
                "--data.dir",
                str(folder / "data"),
                "--trainer.default_root_dir",
                str(folder / "run"),
                f"--seed_everything={args.seed}",
            ]
            assert not command(["fit", "--config", "adapt/all", "--model.init_from", args.model, *flags])
        result = e2e.evaluate(folder / "run" / "model.e2e", test, folder / "test", threads=args.threads)
        print(f"Corrected in the order {name}: WER {result.wer:.2%}")
    command(["compare", *(str(args.out / f"{name}-{args.seed}" / "test") for name in orders)])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("errors", "user"))
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--every", type=int, default=5, help="take every Nth test clip")
    parser.add_argument("--pool-minutes", type=float, default=50)
    parser.add_argument("--minutes", type=float, default=20, help="that the simulated user corrects")
    parser.add_argument("--draft-only", action="store_true")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    (measure_errors if args.what == "errors" else simulate_user)(args)


if __name__ == "__main__":
    main()
