import errno
import tempfile

import pytest

COMMANDS = [
    "prepare corpus",
    "run corpus",
    "demo",
    "lm ngram text.txt",
    "lm convert lm.arpa",
    "evaluate model.e2e test.jsonl",
    "tune model.e2e dev.jsonl",
    "transcribe model.e2e a.wav",
    "align model.e2e a.wav a.txt",
    "compare a b",
    "combine a b",
    "baseline dtw --data data",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_out_is_checked_before_any_input_is_opened(cli, tmp_path, command):
    (tmp_path / "file").touch()
    result = cli(*command.split(), "--out", tmp_path / "file" / "new" / "out")
    assert result.status == 2 and "cannot be written" in result.err


def test_a_read_only_folder(cli, tmp_path, monkeypatch):
    def refuse(dir):
        raise OSError(errno.EROFS, "Read-only file system", dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # permissions would not stop root
    result = cli("lm", "ngram", "text.txt", "--out", tmp_path / "new" / "lm.arpa")
    assert result.status == 2 and "lm.arpa: cannot be written (Read-only file system)" in result.err
    assert not list(tmp_path.iterdir())
