"""Run folders store a corpus's fingerprint. The digests here are those that release f3c84c2 gives."""

import os

import pytest

from e2e.data.prepare import source_fingerprint
from tests.data.corpora import lay_out

# No audio is opened, so any bytes will do.
CORPORA = {
    "manifest": {
        "a.wav": b"1234",
        "é.wav": b"123456",
        "train.jsonl": [
            {"audio_filepath": "a.wav", "text": 'it\'s "ça" 你好 😀', "id": "x", "speaker": "Zoë"},
            {"audio_filepath": "é.wav", "text": "", "offset": 0.25, "duration": 1.5, "channel": "B"},
            {"audio_filepath": "é.wav", "text": "a\\b", "channel_index": 1},
            {"audio_filepath": "missing.wav", "text": "no"},
        ],
    },
    "lexicon": {
        "etc/db_train.fileids": "ann/a",
        "etc/db_train.transcription": "<s> GO </s> (a)",
        "etc/db.dic": "GO G OW",
        "wav/ann/a.wav": b"1234",
    },
    "archive": {"train.zip": b"PK1234"},
}
DIGESTS = {
    "manifest": "9572c5f89a9b470dc433388ade57769aade86b3c8c81d01554ff328e9b55ba93",
    "lexicon": "3322671c9e31b02b6cf43f1bc88b83bc62cd5eb324c148b07035e5d4bcaf0da3",
    "archive": "4dc97e9efd1cf514750d649150ae865a86c0175b2cd6bf78cf78122a856e519d",
}


@pytest.mark.skipif(os.sep != "/", reason="the digests cover paths with forward slashes")
@pytest.mark.parametrize("name", CORPORA)
def test_the_fingerprint_is_the_released_one(tmp_path, name):
    for path in lay_out(tmp_path, CORPORA[name]).rglob("*"):
        os.utime(path, (1_700_000_000, 1_700_000_000))
    assert source_fingerprint(tmp_path) == DIGESTS[name]
