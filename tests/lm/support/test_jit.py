import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import pytest
from packaging.requirements import Requirement

INNER = """
from typing import NamedTuple
from lm.support.jit import kernel
OFFSET = 10
class Pair(NamedTuple):
    first: int; second: int
@kernel
def inner(x):
    return x * 2
"""
OUTER = """
from lm.support.jit import kernel
from inner import OFFSET, Pair, inner
@kernel
def calls(x):
    return inner(x)
@kernel
def constant():
    return OFFSET
@kernel
def field(pair):
    return pair.first
@kernel
def apart():
    return 0
print(calls(1), constant(), field(Pair(first=1, second=2)), apart())
print(*(k.__name__ for k in (calls, constant, field, apart) if k.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    (tmp_path / "package").mkdir()
    (tmp_path / "package" / "inner.py").write_text(INNER)
    (tmp_path / "package" / "outer.py").write_text(OUTER)
    return tmp_path / "package"


def run(package):
    """The kernels' results in a new process, and the names of those that came from the cache."""
    home = str(package.parent / "home")
    env = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    return subprocess.check_output(
        [sys.executable, "-B", package / "outer.py"], env=env, text=True
    ).splitlines()


def test_edits_in_another_file_recompile_only_what_they_reach(package):
    assert run(package) == ["2 10 1 0", ""]
    edited = INNER.replace("x * 2", "x * 3").replace("= 10", "= 20")
    (package / "inner.py").write_text(edited.replace("first: int; second", "second: int; first"))
    assert run(package) == ["3 20 1 0", "apart"]


def test_a_read_only_install_caches_in_the_home_folder_and_damage_there_heals(package):
    (package / "__pycache__").touch()  # unlike permissions, this stops root too
    assert run(package) == ["2 10 1 0", ""]
    (index,) = (package.parent / "home").rglob("*apart*.nbi")
    index.write_bytes(b"damaged")
    assert run(package) == ["2 10 1 0", "calls constant field"]
    assert index.read_bytes() != b"damaged"


def test_kernels_run_with_nowhere_to_cache(package):
    (package / "__pycache__").touch()
    (package.parent / "home").touch()
    assert run(package) == ["2 10 1 0", ""]


def test_no_numba_is_admitted_that_is_newer_than_the_tested_one():
    """The cache extends numba's private classes, and the tests above show that it still does so rightly."""
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    (admitted,) = (
        each.specifier for each in map(Requirement, project["dependencies"]) if each.name == "numba"
    )
    assert numba.__version__ in admitted
    assert f"{numba.version_info.major}.{numba.version_info.minor + 1}" not in admitted
