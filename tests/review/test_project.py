"""A project's edits, its queue, and its life on the disk."""

import json
import os
import random
import shutil
import signal
import sqlite3
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.data.importers.layouts import read_corpus
from e2e.data.importers.tree import open_tree
from e2e.data.manifest import read_manifest
from e2e.hypothesis import Word, split_words
from e2e.project.edits import Edit, EditConflict, apply_edit
from e2e.project.queue import ReviewQueue, queue_order
from e2e.project.recordings import ProjectRecording, store_recording
from e2e.project.segments import RANDOM_SHARE, ProjectSegment, store_segment
from e2e.project.store import Project
from e2e.project.text_changes import replace_phrase, timed_words
from e2e.review.summary import summarize
from lm.support.errors import InputError
from tests.review.projects import all_segments, check, current, drafted_project, edit

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def project(tmp_path):
    return drafted_project(tmp_path)[0]


def synthetic(folder, rows):
    """A project without audio, with a segment of 4 s for each (recording, speaker, confidence)."""
    project = Project.open_or_create(folder)
    with project.writing() as connection:
        for id_ in {row[0] for row in rows}:
            recording = ProjectRecording(
                id=id_, name=str(id_), size=1, digest="", duration=1e6, sample_rate=1
            )
            store_recording(connection, replace(recording, is_drafted=True))
        for number, (recording, speaker, confidence) in enumerate(rows):
            start = 5.0 * number
            words = (Word("bad", start, start + 1, confidence),)
            segment = ProjectSegment(
                recording=recording, start=start, end=start + 4, speaker=speaker, words=words
            )
            store_segment(connection, replace(segment, text="bad").with_drawn_split("digest"))
    return project


@given(
    st.lists(st.sampled_from(["a", "B", "b,", "你", "好", "é"]), max_size=8),
    st.text("aAb 你好é,", max_size=20),
)
def test_new_words_are_timed_in_order_within_the_segment(old, text):
    known = [Word(word, 1 + n, 1.8 + n, 0.3) for n, word in enumerate(old)]
    words = timed_words(text, known, 0.5, 10.0)
    assert [word.text for word in words] == split_words(text)
    times = [0.5, *(time for word in words for time in (word.start, word.end)), 10.0]
    assert all(a <= b + 1e-9 for a, b in pairwise(times))


def test_a_corrected_word_takes_the_time_of_the_wrong_one_and_the_others_keep_theirs():
    known = [
        Word("wreck", 0, 1, 0.2),
        Word("a", 1, 2, 0.3),
        Word("nice", 2, 3, 0.9),
        Word("beach", 3, 4, 0.4),
    ]
    assert timed_words("Wreck a NICE speech, please", known, 0, 5) == (
        Word("Wreck", 0, 1, 0.2),
        Word("a", 1, 2, 0.3),
        Word("NICE", 2, 3, 0.9),
        *timed_words("speech, please", known[3:], 3, 5),
    )


@pytest.mark.parametrize(
    ("text", "old", "expected"),
    [
        ("Ann and ANN's Anna", "ann", "X and X's Anna"),
        ("राम रामा", "राम", "X रामा"),
        ("我叫李明。", "李明", "我叫X。"),
        (unicodedata.normalize("NFD", "José Jose"), "josé", "X Jose"),
        (unicodedata.normalize("NFD", "José"), "Jose", unicodedata.normalize("NFD", "José")),
        ("I don't know Don, d'Don", "don", "I don't know X, d'X"),
        ("a (b) c", "(b)", "a X c"),
    ],
)
def test_a_phrase_is_replaced_as_whole_words_in_any_script(text, old, expected):
    assert replace_phrase(text, old, "X") == expected


def test_any_sequence_of_edits_keeps_the_segments_apart_and_can_be_undone_step_by_step(project):
    rng = random.Random(0)
    states = [all_segments(project)]
    while len(states) < 60:
        segment = rng.choice(states[-1])
        first, _, rest = segment.text.partition(" ")
        action, arguments = rng.choice(
            [
                ("accept", {"text": segment.text + " ace", "speaker": "Ann"}),
                ("write", {"text": "dab " + rest, "speaker": ""}),
                ("skip", {}),
                ("unusable", {}),
                ("split", {"before": first, "after": rest}),
                ("merge", {"side": rng.choice(["before", "after"])}),
                (
                    "move",
                    {"start": segment.start + rng.uniform(-3, 1), "end": segment.end + rng.uniform(-1, 3)},
                ),
                ("rename", {"old": "Ann", "new": "Bo", "recording": None}),
                ("replace", {"old": "dab", "new": "Dab Bed"}),
            ]
        )
        try:
            edit(project, action, segment, **arguments)
        except InputError:
            assert all_segments(project) == states[-1]
            continue
        states.append(after := all_segments(project))
        assert all(a.end <= b.start for a, b in pairwise(after))
        assert all(s.seconds > 0.09 and [w.text for w in s.words] == s.text.split() for s in after)
    for state in reversed(states[:-1]):
        edit(project, "undo")
        assert all_segments(project) == state
    with pytest.raises(InputError, match="nothing to undo"):
        edit(project, "undo")


def test_splitting_and_merging_carry_the_times_and_the_drafts_along(project):
    whole = max(all_segments(project), key=lambda segment: len(segment.words))
    head, *tail = whole.text.split()
    first, second = edit(project, "split", whole, before=head, after=" ".join(tail))
    assert whole.words[0].end <= first.end == second.start <= whole.words[1].start
    assert (first.drafts, second.drafts, second.split) == ({1: head}, {1: " ".join(tail)}, whole.split)
    (merged,) = edit(project, "merge", first, side="after")
    assert replace(merged, revision="") == whole


def test_a_checked_segment_that_takes_in_other_words_is_checked_anew(project):
    first, second, third = (check(project, each) for each in all_segments(project)[:3])
    edit(project, "move", first, start=first.start, end=first.end + 0.1)
    assert current(project, first).status == "checked"
    moved = edit(project, "move", first, start=first.start, end=second.words[0].end)
    assert [segment.status for segment in moved] == ["unchecked", "unchecked"]
    edit(project, "unusable", third)
    with pytest.raises(InputError, match="is marked as unusable"):
        edit(project, "merge", second, side="after")


def test_training_gets_neither_audio_that_overlaps_a_test_segment_nor_a_swapped_file(cli, project, tmp_path):
    first, *others = all_segments(project)
    with project.writing() as connection:
        store_segment(connection, replace(first, split="train", status="checked"))
        store_segment(connection, replace(first, id=None, start=first.start + 0.5, split="test"))
        for segment in others:
            store_segment(connection, replace(segment, split="train", status="checked"))
    assert [entry.offset for entry in read_corpus(open_tree(project.folder)).entries] == [
        s.start for s in others
    ]
    audio = project.recordings()[0].audio(project.folder)
    audio.write_bytes(audio.read_bytes()[::-1])
    assert "has been moved or changed" in cli("prepare", project.folder, "--out", tmp_path / "data").err


def test_an_edit_is_applied_once_and_never_over_another_tabs(project):
    segment = all_segments(project)[0]
    mine = Edit("one", "tab", "write", {"segment": segment.id, "revision": "", "text": "mine", "speaker": ""})
    assert apply_edit(project, mine) == apply_edit(project, mine)
    with pytest.raises(EditConflict) as conflict:
        apply_edit(project, Edit("two", "other", "accept", {**mine.arguments, "text": "theirs"}))
    assert conflict.value.current.text == "mine"
    edit(project, "write", segment, editor="other", text="theirs", speaker="")
    with pytest.raises(InputError, match="cannot be undone"):
        edit(project, "undo")
    assert current(project, segment).text == "theirs"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_no_acknowledged_edit_is_lost_in_200_kills(project):
    segment = all_segments(project)[0]
    rng = random.Random(0)
    for life in range(200):
        acknowledgements, sink = os.pipe()
        if not (child := os.fork()):
            try:
                for number in range(10**6):
                    arguments = {"segment": segment.id, "revision": current(project, segment).revision}
                    text = {"text": f"{life} {number}", "speaker": ""}
                    apply_edit(project, Edit(f"{life} {number}", "tab", "accept", arguments | text))
                    os.write(sink, b".")
            finally:
                os._exit(1)
        os.close(sink)
        with os.fdopen(acknowledgements, "rb", buffering=0) as pipe:
            acknowledged = len(pipe.read(1))
            sum(range(rng.randrange(100_000)))
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            acknowledged += len(pipe.read())
        assert acknowledged
        assert current(project, segment).text in (f"{life} {acknowledged - 1}", f"{life} {acknowledged}")
    with project.reading() as connection:
        assert connection.execute("PRAGMA integrity_check").fetchone()[0] == "ok"


def test_the_queue_has_the_doubtful_first_and_a_random_share_that_ignores_doubt(tmp_path):
    rng = random.Random(0)
    confidences = [rng.random() for _ in range(600)]
    orders = []
    for name, values in (("a", confidences), ("b", [1 - each for each in confidences])):
        project = synthetic(tmp_path / name, [(1, None, each) for each in values])
        by_id = {segment.id: segment for segment in all_segments(project)}
        order = [by_id[id_] for id_ in queue_order(project)]
        doubts = [segment.expected_errors for segment in order if segment.split == "train"]
        assert len(order) == 600 and doubts == sorted(doubts, reverse=True)
        for stop in (40, 200):
            shares = Counter(segment.split for segment in order[:stop])
            assert shares["dev"] == shares["test"] == pytest.approx(stop * RANDOM_SHARE / 2, abs=1)
        orders.append([segment.id for segment in order if segment.split != "train"])
    assert orders[0] == orders[1]
    # Following the queue does not change what is left of it, and what is skipped comes last.
    queue = ReviewQueue(project)
    for segment in order[:30]:
        assert queue.first(1) == [segment.id]
        check(project, segment)
    edit(project, "skip", order[30])
    assert queue_order(project)[-1] == order[30].id != queue.first(1)[0]


@pytest.mark.parametrize("rows", [[(1, None), (2, None)], [(1, "Ann"), (2, "Ann"), (3, "Ann"), (4, "Bo")]])
def test_the_queue_is_spread_over_recordings_and_speakers(tmp_path, rows):
    *worse, better = rows
    project = synthetic(tmp_path, [(*row, 0.5) for row in worse for _ in range(150)] + [(*better, 0.6)] * 150)
    by_id = {segment.id: segment for segment in all_segments(project)}
    head = [by_id[id_].recording for id_ in queue_order(project) if by_id[id_].split == "train"][:60]
    assert better[0] not in head[:10] and head.count(better[0]) >= 10


def test_the_summary_counts_errors_in_the_random_share_alone(tmp_path):
    project, _ = drafted_project(tmp_path, counts=(50,))
    segments = all_segments(project)
    sample = [segment for segment in segments if segment.split != "train"]
    for segment in segments:
        check(project, segment, f"{segment.text.upper()}, ace!" if segment in sample else "all wrong")
    summary = summarize(project)
    (rate,) = summary.error_rates
    assert (rate.errors, rate.length) == (len(sample), sum(len(each.words) + 1 for each in sample))
    assert summary.checked_seconds == pytest.approx(sum(segment.seconds for segment in segments))
    assert summary.can_train == (summary.checked_seconds >= 60)


def test_a_project_is_a_source_after_it_has_moved_with_its_audio(cli, tmp_path):
    project, _ = drafted_project(tmp_path / "before", counts=(40, 3))
    segments = all_segments(project)
    assert "no text has been checked" in cli("prepare", project.folder, "--out", tmp_path / "data").err
    for segment in segments[:-2]:
        check(project, segment, speaker="Ann")
    edit(project, "unusable", segments[-2])
    folder = (tmp_path / "before").rename(tmp_path / "after") / "project"

    assert cli("prepare", folder, "--out", tmp_path / "data").status == 0
    for split in ("train", "dev", "test"):
        expected = [(each.text, each.start) for each in segments[:-2] if each.split == split]
        found = read_manifest(tmp_path / "data" / f"{split}.jsonl")
        assert [(each.text, each.offset) for each in found] == expected != []
    rows = [json.loads(line) for line in cli("review", folder, "--list").out.splitlines()]
    assert [row["checked"] for row in rows] == [False] + [True] * (len(segments) - 2)
    assert rows[0] == {
        "id": f"talk1#{segments[-1].id}",
        "audio_filepath": str(tmp_path / "after" / "audio" / "talk1.flac"),
        "offset": segments[-1].start,
        "duration": round(segments[-1].seconds, 3),
        "text": segments[-1].text,
        "speaker": None,
        "checked": False,
        "split": segments[-1].split,
    }
    done = cli("convert", folder, "--format", "vtt", "--out", f"{tmp_path / 'subtitles'}/")
    assert done.status == 0 and "1 of the 43 segments have not been checked" in done.err
    assert "<v Ann>" in (tmp_path / "subtitles" / "talk0.vtt").read_text()
    assert cli("convert", folder, "--checked", "--out", tmp_path / "all.json").status == 0
    assert json.loads((tmp_path / "all.json").read_text().splitlines()[1])["text"] == segments[-3].text

    shutil.rmtree(tmp_path / "after" / "audio")
    assert "has been moved or changed" in cli("prepare", folder, "--out", tmp_path / "data").err


def test_what_is_no_project_of_this_release_is_refused(cli, project, tmp_path):
    assert "is not a project" in cli("review", tmp_path, "--list").err
    with sqlite3.connect(project.path) as connection:
        connection.execute("PRAGMA user_version = 2")
    assert "Upgrade" in cli("review", project.folder, "--list").err
    for content, cause in ((b"", "was not written by"), (b"x" * 5000, "cannot be read")):
        project.path.write_bytes(content)
        done = cli("review", project.folder, "--list")
        assert done.status == 2 and cause in done.err


def test_a_project_of_version_1_opens(tmp_path):
    project = Project(shutil.copytree(FIXTURES / "project-v1", tmp_path / "project"))
    (first,) = all_segments(project)
    assert (first.text, first.speaker, first.status) == ("Ça va", "Ann", "checked")
    edit(project, "undo")
    assert current(project, first).text == first.drafts[1] != first.text
