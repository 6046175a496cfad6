"""Drafting, redrafting and bringing in transcripts."""

import json
import shutil

import pytest

from e2e.project.store import Project
from tests.review.projects import all_segments, check, drafted_project, drafter, edit, write_recordings
from tests.transcription.fakes import ChordRecognizer, whole_text


def stop(*_):
    raise KeyboardInterrupt


@pytest.fixture
def review(cli, tmp_path, monkeypatch):
    """Run ``e2e review`` with the chord recogniser, on the folder ``audio``."""
    monkeypatch.setattr("e2e.cli.review_drafting.open_recognizer", lambda _: ChordRecognizer())
    monkeypatch.chdir(tmp_path)
    return lambda *more, audio="audio": cli(
        "review", "chords", audio, "--out", "project", "--no-serve", *more
    )


def test_drafting_goes_on_where_it_was_stopped_with_the_edits_made_meanwhile(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        drafted_project(tmp_path, counts=(90,), on_progress=stop)
    project = Project(tmp_path / "project")
    early = all_segments(project)
    assert 0 < len(early) < 80
    checked = check(project, early[0], "Mine.")
    edit(project, "replace", old="cab", new="Cab")
    model = ChordRecognizer()
    assert not list(drafter(project, recognizer=model).draft(project.recordings()))
    clips = write_recordings(tmp_path / "same", (90,))["talk0"]
    segments = all_segments(project)
    assert segments[0] == checked
    assert " ".join(each.text for each in segments[1:]) == whole_text(clips[1:]).replace("cab", "Cab")
    assert all(
        abs(each.words[0].start - start) < 0.2
        for each, (_, start, _) in zip(segments[1:], clips[1:], strict=True)
    )
    assert sum(map(len, model.batches)) == 90 - len(early)


def test_a_redraft_replaces_only_text_that_no_person_wrote(tmp_path):
    project, _ = drafted_project(tmp_path, counts=(60,))
    with_bad = [each for each in all_segments(project) if "bad" in each.text.split()]
    accepted, typed, named, *_ = (each for each in with_bad if each.split == "train")
    sampled = next(each for each in with_bad if each.split != "train")
    for segment in (accepted, sampled):
        check(project, segment)
    edit(project, "write", typed, text=f"{typed.text} ace", speaker="")
    edit(project, "write", named, text=named.text, speaker="Ann")
    before = {each.id: each for each in all_segments(project)}
    model = ChordRecognizer(deaf_to={"bad"})
    with pytest.raises(KeyboardInterrupt):
        list(drafter(project, "other", model, on_progress=stop).redraft(project.recordings()))
    assert not list(drafter(project, "other", model).redraft(project.recordings()))

    for segment in all_segments(project):
        old = before.pop(segment.id)
        without_bad = " ".join(word for word in old.drafts[1].split() if word != "bad")
        assert segment.text == (
            old.text if segment.id in (accepted.id, sampled.id, typed.id) else without_bad
        )
        assert segment.drafts == old.drafts | ({} if segment.id == accepted.id else {2: without_bad})
        for name in ("start", "end", "split", "speaker", "status", "revision"):
            assert getattr(segment, name) == getattr(old, name)
        if segment.id == typed.id:  # the model disputes these words
            assert {word.text for word in segment.words if word.confidence < 1} == {"bad", "ace"}
    assert not before


def test_the_command_adds_what_is_new_finds_what_has_moved_and_names_what_fails(review, cli, tmp_path):
    write_recordings(tmp_path / "audio", (3, 2))
    (tmp_path / "audio" / "broken.wav").write_text("no audio")
    shutil.copy("audio/talk0.flac", "audio/twin.flac")
    done = review()
    assert done.status == 2 and "broken.wav: is not audio" in done.err and "twin.flac: is a copy" in done.err
    assert "0.0 of 0.2 minutes are checked." in done.out
    first = all_segments(Project("project"))

    write_recordings(tmp_path / "elsewhere", (3, 2, 4))
    shutil.rmtree("audio")
    assert review(audio="elsewhere").status == 0
    assert all_segments(Project("project"))[: len(first)] == first
    rows = [json.loads(line) for line in cli("review", "project", "--list").out.splitlines()]
    assert {row["audio_filepath"] for row in rows} == set(map(str, (tmp_path / "elsewhere").iterdir()))
    assert "already" in review(audio="elsewhere").err

    write_recordings(tmp_path / "elsewhere", (5,))
    done = review(audio="elsewhere")
    assert done.status == 2 and "its segments no longer fit" in done.err


def test_transcripts_with_and_without_times_are_brought_in(review, tmp_path):
    clips = write_recordings(tmp_path / "audio", (3, 4, 2))
    cues = [
        f"00:{start:06.3f} --> 00:{end:06.3f}\n<v Ann>{text}, ace\n" for text, start, end in clips["talk0"]
    ]
    (tmp_path / "audio" / "talk0.vtt").write_text("\n".join(["WEBVTT\n", *cues]))
    turns = [
        f"{name}: {text}"
        for name, (text, _, _) in zip(["Ann Lee", "Bo Chan"] * 2, clips["talk1"], strict=True)
    ]
    (tmp_path / "audio" / "talk1.txt").write_text("\n".join(turns))
    done = review("--transcripts", "audio")
    assert done.status == 0, done.err
    project = Project("project")
    timed, untimed, drafted = map(project.segments_of, project.recordings())
    assert [(each.text, each.speaker) for each in timed] == [(f"{c[0]}, ace", "Ann") for c in clips["talk0"]]
    assert all(each.expected_errors == pytest.approx(0.6) for each in timed)  # only "ace" was not recognised
    assert [f"{each.speaker}: {each.text}" for each in untimed] == turns
    assert all(
        abs(each.start - start) < 0.4 for each, (_, start, _) in zip(untimed, clips["talk1"], strict=True)
    )
    assert {each.status for each in timed + untimed} == {"unchecked"} and not drafted[0].is_edited
    assert "do not replace" in review("--transcripts", "audio").err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("model audio", "Name the project's folder with --out"),
        ("project --beam 2", "--beam is for drafting"),
        ("model - --out project", "cannot take standard input"),
        ("model absent.wav --out project", "absent.wav: no such file"),
    ],
)
def test_wrong_arguments_make_no_project(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    done = cli("review", *arguments.split(), "--no-serve")
    assert done.status == 2 and cause in done.err
    assert not list(tmp_path.iterdir())
