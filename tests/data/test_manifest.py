import json

import pytest

from e2e.data.manifest import Utterance, read_manifest, write_manifest
from e2e.formats.fields import parse_seconds
from lm.support.errors import InputError

GOOD = {"id": "a", "audio_filepath": "a.wav", "text": "yes"}


def manifest(folder, *rows):
    path = folder / "m.jsonl"
    path.write_text("\n".join(row if isinstance(row, str) else json.dumps(row) for row in rows))
    return path


def test_paths_are_relative_to_the_manifest_from_any_folder(tmp_path, monkeypatch):
    manifest(tmp_path, "", {"audio_filepath": "wav\\a.wav", "text": 7, "speaker": 0, "duration": "1.5"}, " ")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert read_manifest("../m.jsonl") == [Utterance("a", str(tmp_path / "wav/a.wav"), "7", 1.5, 0.0, "0")]


def test_rows_without_ids_get_unique_ones(tmp_path):
    places = [("x/a.wav", 0), ("y/a.wav", 0), ("x/a.wav", 1.5), ("x/a.wav", 1.5), ("a~2.wav", 0)]
    rows = [{"audio_filepath": audio, "offset": offset, "text": ""} for audio, offset in places]
    ids = [utterance.id for utterance in read_manifest(manifest(tmp_path, *rows))]
    assert ids == ["a", "a~2", "a-00001500", "a-00001500~2", "a~2~2"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (GOOD, "duplicate id a"),
        (GOOD | {"id": "b", "duration": -1}, "duration -1 is negative"),
        (GOOD | {"id": "b", "duration": float("nan")}, "not a number"),
        (GOOD | {"id": "b", "offset": True}, "not a number"),
        (GOOD | {"id": "b", "text": None}, "`text` must be text"),
        (GOOD | {"id": "b", "audio_filepath": ""}, "not a file name"),
        ({"audio_path": "b.wav", "text": ""}, "no `audio_filepath`, only audio_path"),
        ('{"audio_filepath": "b.w', "not valid JSON"),
        ("{} {}", "one object a line"),
        ("[1, 2]", "one object a line"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"m.jsonl:3: .*{cause}"):
        read_manifest(manifest(tmp_path, GOOD, "", row))


@pytest.mark.parametrize(
    ("written", "seconds"), [(2, 2), (" 1,5", 1.5), ("1:01.5", 61.5), ("01:00:00,250", 3600.25)]
)
def test_times_as_people_write_them(written, seconds):
    assert parse_seconds(written, "start") == seconds


def test_what_is_written_is_read_back_with_near_audio_named_relatively(tmp_path):
    utterances = [
        Utterance("a", str(tmp_path / "wav" / "a.wav"), "é\u2028你", 1.0, 0.5, "ann"),
        Utterance("b", "/far/away/caf\udce9.wav", "", None),
    ]
    path = tmp_path / "data" / "m.jsonl"
    write_manifest(path, utterances, [{"confidence": 0.5}, {}])
    first = json.loads(path.read_bytes().splitlines()[0])
    assert (first["audio_filepath"], first["confidence"]) == ("../wav/a.wav", 0.5)
    assert read_manifest(path) == utterances


def test_the_stored_format_still_reads(request):
    folder = request.config.rootpath.resolve() / "tests" / "fixtures"
    assert read_manifest(folder / "manifest.jsonl") == [
        Utterance("call-1", str(folder / "wav" / "call.wav"), "grüß gott", 1.5, 2.0, "ann"),
        Utterance("b", "/corpus/b.flac", "yes"),
    ]
