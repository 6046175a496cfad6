import json
import pickle
import random
import re
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from safetensors import safe_open
from safetensors.numpy import save, save_file

from lm.support.container import Container, format_of, read
from lm.support.errors import InputError

ARRAYS = {
    "matrix": np.arange(6, dtype=np.float32).reshape(2, 3).T,
    "scalar": np.array(7),
    "empty": np.zeros((0, 4), np.int16),
    "flags": np.array([True, False, True]),
}
VERSIONS = {"test": 2}
DTYPES = st.sampled_from(["?", "u1", "i1", "u2", "i2", "f2", "u4", "i4", "f4", "u8", "i8", "f8"])


@pytest.fixture
def path(tmp_path):
    Container("test", 2, {"name": "café"}, ARRAYS).write(tmp_path / "model")
    return tmp_path / "model"


def assert_whole(stored):
    assert stored.header == {"name": "café"}
    assert stored.arrays.keys() == ARRAYS.keys()
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(stored.arrays[name], array, strict=True)


@pytest.mark.parametrize("mapped", [False, True])
def test_what_is_written_is_read(path, mapped):
    assert_whole(read(path, VERSIONS, mapped=mapped))
    assert format_of(path) == "test"


def test_changing_a_mapped_array_leaves_the_file_alone(path):
    read(path, VERSIONS, mapped=True).arrays["matrix"][:] = 0
    assert_whole(read(path, VERSIONS))


def test_other_files_are_refused_saying_what_they_are(path, tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps({}))
    with zipfile.ZipFile(tmp_path / "checkpoint", "w") as checkpoint:
        checkpoint.writestr("data.pkl", "")
    save_file({"a": np.zeros(1)}, tmp_path / "tensors")
    causes = {
        "pickle": "a pickle",
        "checkpoint": "a pickle",
        "tensors": "plain",
        "gone": "no such",
        "": "folder",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name, VERSIONS)
    with pytest.raises(InputError, match="version 2, newer"):
        read(path, {"test": 1})
    with pytest.raises(InputError, match="holds test, not other"):
        read(path, {"other": 2})


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut off"):
            read(path, VERSIONS, mapped=True)


def test_a_changed_bit_is_noticed_or_harmless(path):
    whole = path.read_bytes()
    for at in range(len(whole)):
        for bit in (1, 2, 128):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :])
            with suppress(InputError):
                stored = read(path, VERSIONS)
                assert_whole(stored)
                assert stored.version == 2


def test_a_mangled_table_raises_only_input_errors(path):
    chance, whole = random.Random(0), path.read_bytes()
    end = 8 + int.from_bytes(whole[:8], "little")
    values = [None, -1, 2**64, "", "BF16", "F8_E4M3", "[]", "1", "-1", "9" * 5000, "[" * 5000, "\ud800", {}]
    values += [[], [0, 0], [0, 2**63], [2**40, 2**40, 0], [1] * 70, [0] * 70]
    refused = 0
    for _ in range(600):
        table = json.loads(whole[8:end])
        entry = table[chance.choice(sorted(table))]
        entry[chance.choice(sorted(entry))] = chance.choice(values)
        text = json.dumps(table).encode()
        path.write_bytes(len(text).to_bytes(8, "little") + text + whole[end:])
        try:
            assert read(path, VERSIONS, mapped=chance.random() < 0.5).version >= 1
        except InputError:
            refused += 1
    assert refused > 500


@given(st.dictionaries(st.text('aéZ.\n"', min_size=1), arrays(DTYPES, array_shapes(min_dims=0, min_side=0))))
def test_the_bytes_are_those_that_safetensors_writes(tmp_path_factory, named):
    path = tmp_path_factory.getbasetemp() / "bytes"
    Container("test", 2, {"é": 1}, named).write(path)
    with safe_open(path, "numpy") as file:
        expected = save(named, file.metadata())
    # The library writes the metadata's four entries in any order.
    ours, theirs = (re.split(rb'(?<!\\)"}', each, maxsplit=1) for each in (path.read_bytes(), expected))
    assert (sorted(ours[0]), ours[1]) == (sorted(theirs[0]), theirs[1])
