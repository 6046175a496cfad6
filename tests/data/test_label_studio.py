import json

import pytest

import e2e
from lm.support.errors import InputError
from tests.data.corpora import lay_out, written

UPLOAD = "/data/upload/3/0a1b2c3d-my%20talk.wav"
STORED = "media/upload/3/0a1b2c3d-my talk.wav"
REGIONS = [
    {"start": 0.5, "end": 1.5, "channel": 0, "labels": ["Ann"]},
    {"start": 2, "end": 3.5, "channel": 0, "labels": ["Bo"]},
]
TEXTS = ["good morning", "how are you"]


def text_area(text, name="transcription", id="x", **region):
    return {"id": id, "type": "textarea", "from_name": name, "value": {"text": [text], **region}}


def task(*annotations, id=1, audio=UPLOAD):
    return {"id": id, "data": {"audio": audio}, "annotations": list(annotations), "predictions": []}


def minimal(**fields):
    return {"audio": UPLOAD, "id": 1, "annotator": 1, "annotation_id": 5, "lead_time": 3.2, **fields}


@pytest.fixture
def read(tmp_path):
    def read(tasks, audio=STORED, **flags):
        corpus = lay_out(tmp_path / "corpus", {audio: 4, "project-3.json": json.dumps(tasks)})
        assert e2e.prepare(corpus, tmp_path / "out", **flags).layout == "Label Studio"
        found = {each for split in written(tmp_path / "out").values() for each in split}
        return sorted((each.offset, each.duration, each.speaker, each.text) for each in found)

    return read


@pytest.mark.parametrize(
    ("url", "stored"),
    [
        (UPLOAD, STORED),
        (UPLOAD, "audio/my talk.wav"),
        (f"http://localhost:8080{UPLOAD}", "upload/0a1b2c3d-my talk.wav"),
        ("/data/local-files/?d=calls/a.wav", "calls/a.wav"),
        ("s3://bucket/calls/a.wav?signature=1", "a.wav"),
    ],
)
def test_the_last_annotation_of_a_whole_clip(read, url, stored):
    annotations = [
        {"id": 1, "result": [text_area("could mourning")]},
        {"id": 2, "result": [text_area("Good morning.")]},
        {"id": 3, "result": [], "was_cancelled": True},
    ]
    assert read([task(*annotations, audio=url), task(id=2)], stored) == [(0, 4, None, "good morning")]


def test_regions_in_both_exports(read):
    result = [{"id": str(n), "type": "labels", "value": region} for n, region in enumerate(REGIONS)]
    result += [
        text_area(TEXTS[n], id=str(n), start=REGIONS[n]["start"], end=REGIONS[n]["end"]) for n in (1, 0)
    ]
    result.append({"id": "n", "type": "labels", "value": {"start": 3.6, "end": 4, "labels": ["Noise"]}})
    expected = [(0.5, 1, "Ann", TEXTS[0]), (2, 1.5, "Bo", TEXTS[1])]
    assert read([task({"result": result})]) == expected
    assert read([minimal(labels=REGIONS, transcription=TEXTS)]) == expected


def test_json_min_with_whole_clips_and_with_a_region_that_lacks_its_text(read):
    assert read([minimal(transcription=TEXTS, mood="calm")]) == [(0, 4, None, " ".join(TEXTS))]
    with pytest.raises(InputError, match="Export the project as JSON"):
        read([minimal(labels=REGIONS, transcription=TEXTS[0])])


def test_two_text_areas_need_a_choice(read):
    tasks = [task({"result": [text_area("bonjour", "french"), text_area("mbote", "lingala")]})]
    with pytest.raises(InputError, match=r"`french` and `lingala`.*--text"):
        read(tasks)
    assert read(tasks, text="lingala") == [(0, 4, None, "mbote")]
