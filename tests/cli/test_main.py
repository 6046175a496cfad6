import subprocess
import sys

import pytest

from e2e.cli.main import COMMANDS
from e2e.search.settings import SearchSettings
from lm.support.errors import InputError


def test_help_lists_every_command_and_imports_nothing_heavy():
    program = "import sys, e2e.cli.main as m; m.main(['--help']); print({'torch', 'numpy'} & {*sys.modules})"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert all(f"  {name} " in printed for name in COMMANDS)
    assert printed.endswith("set()\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(cli, name):
    shown = cli(name, "--help")
    assert shown.status == 0
    assert "usage: e2e" in shown.out


def test_a_mistyped_command_names_the_right_one(cli):
    refused = cli("evalute")
    assert (refused.status, refused.out) == (2, "")
    assert "Did you mean evaluate?" in refused.err


def test_only_debug_shows_a_traceback(cli):
    assert cli("transcribe", "missing.e2e", "a.wav").err == "error: missing.e2e: no such file.\n"
    with pytest.raises(InputError):
        cli("transcribe", "missing.e2e", "a.wav", "--debug")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lm_wieght: 1", "Did you mean lm_weight?"),
        ("beam: 1000000", "from 1 to 10,000"),
        ("beam: 2.5", "a whole number"),
        ("lm_weight: .nan", "a number from 0 up"),
        ("search: best", "one of auto"),
        ("version: 2", "format version 2"),
    ],
)
def test_bad_settings_are_named(tmp_path, content, message):
    (tmp_path / "tuned.yaml").write_text(content)
    with pytest.raises(InputError, match=r"tuned\.yaml") as refusal:
        SearchSettings.load(tmp_path / "tuned.yaml")
    assert message in str(refusal.value)


def test_settings_find_their_lm_after_the_folder_has_moved(tmp_path):
    SearchSettings(lm=tmp_path / "a" / "lms" / "x.arpa", lm_weight=0, hotwords="né").save(
        tmp_path / "a" / "t.yaml"
    )
    moved = (tmp_path / "a").rename(tmp_path / "b").resolve()
    assert SearchSettings.load(moved / "t.yaml") == SearchSettings(
        lm=moved / "lms" / "x.arpa", lm_weight=0, hotwords=["né"]
    )
