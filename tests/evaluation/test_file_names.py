"""Recordings with awkward names are scored from our own output."""

import json

import pytest

import e2e
from e2e.formats import Segment, Transcript
from e2e.formats.plain_text import write_with_id
from e2e.hypothesis import Word

TEXTS = {"Call": "yes we can", "call": "no they may not", ";;a": "stop here", "b c": "well then"}


def transcript(name, text):
    words = tuple(Word(word, n + 0.5, n + 1.0, 1.0) for n, word in enumerate(text.split()))
    segment = Segment(text, 0.5, 5.0, words=words, confidence=1.0)
    return Transcript(
        text, words=words, segments=(segment,), duration=5, id=name, audio_path=f"/a/{name}.flac"
    )


def write(folder, format, texts):
    transcripts = [transcript(*item) for item in texts.items()]
    path = folder / f"all.{format}"
    if format == "srt":
        path.mkdir(parents=True)
        for each in transcripts:
            (path / f"{each.id}.srt").write_text(each.render("srt"))
        if len(list(path.iterdir())) < len(transcripts):
            pytest.skip("This file system ignores case.")
    else:
        folder.mkdir()
        path.write_text("".join(each.render(format) for each in transcripts))
    return path


@pytest.mark.parametrize("hyp_format", ["ctm", "json", "manifest", "srt"])
@pytest.mark.parametrize("ref_format", ["ctm", "manifest", "srt"])
def test_each_recording_is_scored_against_its_own_words(tmp_path, ref_format, hyp_format):
    reference = write(tmp_path / "ref", ref_format, TEXTS)
    result = e2e.score(reference, write(tmp_path / "hyp", hyp_format, TEXTS | {";;a": "stop there"}))
    assert (result.utterances, result.words, result.wer) == (4, 11, 1 / 11)


def test_lines_with_ids(tmp_path):
    texts = {name: text for name, text in TEXTS.items() if " " not in name}
    (tmp_path / "ref").write_text(
        "\n".join(json.dumps({"id": name, "text": text}) for name, text in texts.items())
    )
    (tmp_path / "hyp").write_text("\n".join(next(write_with_id(transcript(*item))) for item in texts.items()))
    assert e2e.score(tmp_path / "ref", tmp_path / "hyp").wer == 0
