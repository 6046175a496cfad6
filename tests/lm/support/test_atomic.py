import os
import subprocess
import sys

import pytest

from lm.support.atomic import atomic_path, remove_orphans, temporary_folder, write_lines, write_text
from lm.support.errors import InputError

STALL = """
with atomic_path(path) as temporary:
    temporary.write_text("half")
    print(flush=True)
    input()
"""
FILL_THE_DISK = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
write_text(path, "x" * 100_000)
"""


def start(script, path):
    command = [sys.executable, "-Bc", f"from lm.support.atomic import *\npath = {str(path)!r}\n{script}"]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "file").write_text("old")
    return tmp_path / "file"


def test_a_failure_leaves_the_old_file_and_nothing_else(path):
    with pytest.raises(ZeroDivisionError):
        write_lines(path, (str(1 / n) for n in (1, 0)))
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


def test_a_full_disk_leaves_the_old_file_and_names_it(path):
    _, error = start(FILL_THE_DISK, path).communicate()
    assert error.strip().endswith(f"File too large: '{path}'")
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


def test_a_kill_leaves_the_old_file_and_the_next_run_tidies_up(path):
    with start(STALL, path) as killed, start(STALL, path) as alive:
        killed.stdout.readline()
        alive.stdout.readline()
        killed.kill()
        killed.wait()
        assert (path.read_text(), len(list(path.parent.iterdir()))) == ("old", 3)
        write_text(path, "new")
        assert (path.read_text(), len(list(path.parent.iterdir()))) == ("new", 2)
        alive.communicate("\n")
    assert (path.read_text(), list(path.parent.iterdir())) == ("half", [path])


def test_links_and_permissions_are_kept(path):
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o600)
    write_text(link, "new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_the_longest_name_in_a_new_folder(tmp_path):
    path = tmp_path / "new" / ("é" * 127)
    write_text(path, "text")
    assert path.read_text() == "text"


def test_only_plain_files_are_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(InputError, match="Name a file"), atomic_path(path):
            pass


def test_a_temporary_folder_is_private_and_outlives_no_process(path):
    script = "with temporary_folder(path) as folder:\n (folder / 'audio').touch(); print(flush=True); input()"
    parent = path.with_name("temporary")
    with start(script, parent) as killed, start(script, parent) as alive:
        killed.stdout.readline()
        alive.stdout.readline()
        killed.kill()
        killed.wait()
        assert len(list(parent.glob("*/audio"))) == 2
        with temporary_folder(parent) as own:
            assert own.stat().st_mode & 0o777 == 0o700
            remove_orphans(parent)
            assert (own.is_dir(), len(list(parent.glob("*/audio")))) == (True, 1)
        alive.communicate("\n")
    assert not list(parent.iterdir())
