"""RTTM, DER and cpWER, against brute force and against pyannote.metrics and meeteval."""

import json
import random
from itertools import permutations

import jiwer
import numpy as np
import pytest

import e2e
from e2e.formats import Segment, Transcript
from e2e.formats.rttm import read_turns, rttm_lines, write_rttm

REFERENCE = [Segment("a b c", 0, 4, "Ann"), Segment("d e", 3, 6, "Bo"), Segment("f", 8, 10, "Ann")]
HYPOTHESIS = [Segment("a b c d", 0, 5, "1"), Segment("e", 5, 7, "2"), Segment("f", 8, 10, "1")]


def random_turns(rng, overlap_themselves=False):
    """Return overlapping turns of up to four speakers, with times in tenths of a second."""
    turns = []
    for speaker in rng.sample("ABCDEF", rng.randint(1, 4)):
        times = sorted(rng.sample(range(300), 2 * rng.randint(1, 4)))
        for start, end in zip(times[::2], times[1::2], strict=True):
            text = " ".join(rng.choices("abcde", k=rng.randint(1, 6)))
            extra = rng.uniform(0, 9) if overlap_themselves else 0
            turns.append(
                Segment(text, start / 10, round((end + 6) / 10 + extra, 3) if extra else end / 10, speaker)
            )
    rng.shuffle(turns)
    return turns


def write(path, **recordings):
    lines = []
    for name, turns in recordings.items():
        stm = (f"{name} 1 {turn.speaker} {turn.start:.3f} {turn.end:.3f} {turn.text}" for turn in turns)
        lines += rttm_lines(turns, name) if path.suffix == ".rttm" else stm
    path.write_text("\n".join(lines) + "\n")
    return path


def speakers(turns):
    return sorted({turn.speaker for turn in turns})


def brute_force_der(reference, hypothesis, collar):
    """Return the frames that are missed, false, confused and spoken, trying every mapping of the speakers."""
    edges = [time for turn in reference for time in turn.span]
    frames = [
        [
            {turn.speaker for turn in turns if turn.start < time < turn.end}
            for turns in (reference, hypothesis)
        ]
        for time in np.arange(0.05, 30, 0.1)
        if all(abs(time - edge) > collar for edge in edges)
    ]
    true, found = speakers(reference), speakers(hypothesis)
    correct = max(
        sum(
            name in said and partner in heard
            for name, partner in zip(true, order, strict=False)
            for said, heard in frames
        )
        for order in permutations(found + [None] * (len(true) - len(found)))
    )
    said, heard = np.array([list(map(len, frame)) for frame in frames]).T
    both = np.minimum(said, heard).sum()
    return np.array([said.sum() - both, heard.sum() - both, both - correct, said.sum()])


def concatenated(turns, count):
    turns = sorted(turns, key=lambda turn: turn.start)
    texts = [" ".join(turn.text for turn in turns if turn.speaker == name) for name in speakers(turns)]
    return texts + [""] * (count - len(texts))


@pytest.mark.parametrize("collar", [0, 0.2])
def test_der_equals_brute_force(tmp_path, collar):
    rng = random.Random(0)
    for _ in range(15):
        true, found = ({name: random_turns(rng) for name in "xy"} for _ in range(2))
        result = e2e.score(
            write(tmp_path / "r.rttm", **true), write(tmp_path / "h.rttm", **found), collar=collar
        )
        *errors, speech = sum(brute_force_der(true[name], found[name], collar) for name in "xy")
        parts = [result.missed, result.false_alarm, result.confusion]
        assert [*parts, result.der] == pytest.approx(np.array([*errors, sum(errors)]) / speech)


def test_cpwer_equals_brute_force(tmp_path):
    rng = random.Random(1)
    for _ in range(20):
        true, found = random_turns(rng), random_turns(rng)
        result = e2e.score(write(tmp_path / "r.stm", x=true), write(tmp_path / "h.stm", x=found))
        best = min(
            jiwer.wer(concatenated(true, 4), list(order)) for order in permutations(concatenated(found, 4))
        )
        assert result.cpwer == pytest.approx(best)


@pytest.mark.filterwarnings("ignore:'uem' was approximated")
@pytest.mark.parametrize(
    ("collar", "overlap_themselves"), [(0, False), (0.25, False), (0, True), (0.25, True)]
)
def test_der_equals_pyannote(tmp_path, collar, overlap_themselves):
    diarization = pytest.importorskip("pyannote.metrics.diarization")
    from pyannote.database.util import load_rttm

    rng = random.Random(2)
    for _ in range(15):
        paths = [
            write(
                tmp_path / name,
                x=random_turns(rng, overlap_themselves),
                y=random_turns(rng, overlap_themselves),
            )
            for name in ("r.rttm", "h.rttm")
        ]
        true, found = map(load_rttm, paths)
        metric = diarization.DiarizationErrorRate(collar=2 * collar)
        for name in "xy":
            metric(true[name], found[name])
        result = e2e.score(*paths, collar=collar)
        parts = [metric[name] / metric["total"] for name in ("missed detection", "false alarm", "confusion")]
        assert [result.der, result.missed, result.false_alarm, result.confusion] == pytest.approx(
            [abs(metric), *parts]
        )


def test_cpwer_equals_meeteval(tmp_path):
    meeteval = pytest.importorskip("meeteval")
    rng = random.Random(3)
    for _ in range(30):
        paths = [
            write(tmp_path / name, x=random_turns(rng), y=random_turns(rng)) for name in ("r.stm", "h.stm")
        ]
        theirs = meeteval.wer.combine_error_rates(meeteval.wer.cpwer(*map(str, paths)))
        assert e2e.score(*paths).cpwer == pytest.approx(theirs.error_rate)


def test_the_command_on_a_worked_example(cli, tmp_path):
    rttm, stm = (
        [
            write(tmp_path / f"ref.{suffix}", talk=REFERENCE),
            write(tmp_path / f"hyp.{suffix}", talk=HYPOTHESIS),
        ]
        for suffix in ("rttm", "stm")
    )
    expected = {
        "der": 3 / 9,
        "missed": 1 / 9,
        "false_alarm": 1 / 9,
        "confusion": 1 / 9,
        "speech_seconds": 9,
        "collar": 0,
    }
    for files in (rttm, (stm[0], rttm[1])):
        assert json.loads(cli("score", *files, "--json").out) == pytest.approx(expected)
    with_words = json.loads(cli("score", *stm, "--json").out)
    assert [with_words[name] for name in ("wer", "cpwer", "der")] == pytest.approx([0, 2 / 6, 3 / 9])
    assert "cpWER 33.33%" in cli("score", *stm).out
    assert "a collar of 0.25 s on each side" in cli("score", *rttm, "--collar", "0.25").out


def test_the_speakers_of_a_json_transcript_and_of_a_folder(tmp_path):
    segments = [
        {"offset": turn.start, "duration": turn.end - turn.start, "text": turn.text, "speaker": turn.speaker}
        for turn in HYPOTHESIS
    ]
    (tmp_path / "hyp.json").write_text(
        json.dumps({"id": "talk", "text": "a b c d e f", "segments": segments})
    )
    result = e2e.score(write(tmp_path / "ref.stm", talk=REFERENCE), tmp_path / "hyp.json")
    assert [result.wer, result.cpwer, result.der] == pytest.approx([0, 2 / 6, 3 / 9])
    (tmp_path / "all").mkdir()
    write(tmp_path / "all" / "talk.rttm", talk=REFERENCE)
    assert e2e.score(tmp_path / "all", tmp_path / "hyp.json").der == pytest.approx(3 / 9)


def test_a_list_of_clips_has_no_speaker_scores(tmp_path):
    rows = [{"audio_filepath": f"{name}.wav", "text": "yes", "speaker": name} for name in ("Ann", "Bo")]
    (tmp_path / "clips.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "lines.txt").write_text("Speaker 1: yes\nSpeaker 2: yes\n")
    for reference in ("clips.jsonl", "lines.txt"):
        result = e2e.score(tmp_path / reference, tmp_path / "clips.jsonl")
        assert (result.wer, result.speaker_summary()) == (0, {})


def test_a_system_that_found_no_speech_misses_it_all(tmp_path):
    assert e2e.score(write(tmp_path / "r.rttm", talk=REFERENCE), write(tmp_path / "h.rttm")).missed == 1


@pytest.mark.parametrize(
    ("name", "content", "collar", "message"),
    [
        ("h.rttm", "SPEAKER other 1 0 1 <NA> <NA> A <NA> <NA>", 0, "has no turns for other"),
        ("h.rttm", "SPEAKER talk 1 0 -1 <NA> <NA> A <NA> <NA>", 0, "h.rttm:1: the duration -1 is negative"),
        ("h.rttm", "SPEAKER talk 1 0 1 <NA> <NA> Ann Lee <NA> <NA>", 0, "spaces in a name"),
        ("h.rttm", "talk 0 1 A", 0, "an RTTM line is"),
        ("h.txt", "some words", 0, "h.txt: the DER needs a speaker"),
        ("h.rttm", "", -1, "from 0 up"),
        ("h.rttm", "", 60, "no speech to score outside the collars"),
    ],
)
def test_bad_input(tmp_path, name, content, collar, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(e2e.InputError, match=message):
        e2e.score(write(tmp_path / "r.rttm", talk=REFERENCE), tmp_path / name, collar=collar)


def test_a_transcript_is_read_back(tmp_path):
    transcript = Transcript("", segments=(Segment("yes", 0.5, 1.25, "Speaker 1"),), id=";;my talk")
    other_lines = [";; a comment", "SPKR-INFO x 1 <NA> <NA> <NA> unknown A <NA> <NA>"]
    (tmp_path / "a.rttm").write_text("\n".join([*other_lines, *write_rttm(transcript)]))
    assert read_turns(tmp_path / "a.rttm") == [
        Segment("", 0.5, 1.25, "Speaker_1", "1", recording=";;my_talk")
    ]
