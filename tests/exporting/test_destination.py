"""What an export replaces, keeps and clears away in its folder, and the settings that it carries."""

import shutil
import subprocess
import sys

import pytest

import e2e
from e2e.recognizers.backends.onnx.settings_file import checked_settings
from tests.exporting.test_export import FIXTURES

MODEL = FIXTURES / "las-v1.e2e"
KILLED_WHILE_WRITING = """
import os, pathlib, sys
from lm.support.atomic import temporary_folder
with temporary_folder(pathlib.Path(sys.argv[1])) as folder:
    (folder / "encoder.onnx").touch()
    os._exit(1)
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    (folder / "names.txt").write_text("Bad Ace\ncab\n")
    lm = FIXTURES / "export-v1" / "lm.bin"
    e2e.export(MODEL, folder / "deploy", beam=12, lm=lm, hotwords_file=folder / "names.txt")
    (folder / "names.txt").unlink()
    return folder / "deploy"


@pytest.fixture
def deploy(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "deploy")


def test_the_hotwords_file_goes_along(deploy):
    settings = e2e.load(deploy).settings
    assert (settings.all_hotwords, settings.hotwords_file) == (
        ("Bad Ace", "cab"),
        str(deploy / "hotwords.txt"),
    )


def test_settings_that_are_cut_anywhere_are_refused_and_edited_ones_are_used(deploy):
    path = deploy / "settings.yaml"
    text = path.read_text()
    for length in range(len(text.rstrip())):
        path.write_text(text[:length])
        with pytest.raises(e2e.InputError, match="the export is damaged"):
            checked_settings(path)
    with pytest.raises(e2e.InputError, match="cut short"):
        e2e.load(deploy)
    for edited in (
        text.replace("beam: 12", "beam: 3"),
        text.replace("beam: 12\n", "") + "beam: 3",
        "beam: 3",
    ):
        path.write_text(edited)
        assert e2e.load(deploy).settings.beam == 3


def test_edited_files_and_inputs_are_kept(deploy):
    with pytest.raises(e2e.InputError, match=r"lm\.bin: "):
        e2e.export(MODEL, deploy, lm=deploy / "lm.bin", overwrite=True)
    (deploy / "settings.yaml").write_text("beam: 3\n")
    with pytest.raises(e2e.InputError, match=r"settings\.yaml: was edited.* --overwrite"):
        e2e.export(MODEL, deploy)
    assert e2e.load(deploy).settings.beam == 3
    e2e.export(MODEL, deploy, beam=4, overwrite=True)
    assert e2e.load(deploy).settings.beam == 4


def test_what_a_killed_export_left_is_removed(deploy):
    for folder in (deploy, deploy.parent):
        subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, folder])
        (folder / ".export-k3_x9a0b").mkdir()
        (folder / ".export-k3_x9a0b" / "settings.yaml").touch()
    assert len(list(deploy.parent.rglob(".*/"))) == 4
    e2e.export(MODEL, deploy)
    assert list(deploy.parent.rglob(".*/")) == []
