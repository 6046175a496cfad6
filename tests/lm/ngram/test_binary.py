import random
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lm
from lm.ngram import binary
from lm.ngram.lookup import advance, walk
from lm.ngram.model import NgramModel
from lm.ngram.table import Table
from lm.support import container
from lm.support.errors import InputError
from tests.plain_ngrams import LN10

FIXTURE = Path(__file__).parents[2] / "fixtures" / "ngram-v1.bin"
"""TRIGRAMS, and the bigrams "café 1" to "café 9" with log10 P from -1 to -9: a state with padding."""


def test_a_version_1_file_still_gives_its_scores():
    model = lm.load(FIXTURE)
    assert model.unit_scores(["the", "café"]) == pytest.approx(np.array([-0.4, -0.2, -0.55]) * LN10)
    assert [model.unit_scores(["café", str(n)])[1] / LN10 for n in range(1, 10)] == pytest.approx(
        range(-1, -10, -1)
    )


def test_opening_maps_the_file_and_needs_no_numba():
    base = lm.load(FIXTURE).table.rows
    while isinstance(base.base, np.ndarray):
        base = base.base
    assert isinstance(base, np.memmap)
    script = f"""import lm, sys
assert "numpy" not in sys.modules
lm.load({str(FIXTURE)!r})
assert not {{"numba", "torch"}} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_changed_byte_is_noticed_or_harmless(tmp_path):
    whole, expected = FIXTURE.read_bytes(), lm.load(FIXTURE)
    for at in range(len(whole)):
        (tmp_path / f"{at}.bin").write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        with suppress(InputError):
            model = lm.load(tmp_path / f"{at}.bin")
            assert np.array_equal(model.table.rows, expected.table.rows)
            assert model.vocabulary == expected.vocabulary


@pytest.mark.parametrize(
    "change",
    [
        {"table": Table(np.zeros((2, 3), np.int32))},
        {"table": Table(np.zeros(lm.load(FIXTURE).table.rows.shape, np.int64))},
        {"spellings": ["<unk>", "</s>", *map(str, range(1000))]},
        {"spellings": list("abcdefghijklmn")},
        {"bounds": []},
        {"counts": []},
    ],
)
def test_parts_that_do_not_fit_are_refused_despite_right_checksums(tmp_path, change):
    replace(lm.load(FIXTURE), **change).save(tmp_path / "lm.bin")
    with pytest.raises(InputError, match="damaged"):
        lm.load(tmp_path / "lm.bin")


def test_kernels_survive_any_rows(tmp_path):
    """A large table is not verified on opening, so its damage does reach the kernels."""
    chance, whole = random.Random(0), lm.load(FIXTURE)
    size = len(whole.table.rows)
    values = [*range(-3, size + 3), -(2**31), 2**31 - 1, 2**30, -(2**30), 0x7FC00000, 0x7F800000]
    units = np.array(chance.choices(range(len(whole.vocabulary)), k=200))
    for _ in range(300):
        rows = whole.table.rows.copy()
        for _ in range(chance.randint(1, 30)):
            rows.flat[chance.randrange(rows.size)] = chance.choice(values)
        model = replace(whole, table=Table(rows))
        assert np.isfinite(walk(model.table, model.start_state, units)).all()
        assert np.isfinite(model.unigrams).all()
        assert np.isfinite(advance(model.table, chance.choice(values), 3)[0])
        assert model.has_seen(["the", "café"]) in (True, False)


def test_converting_verifies_even_a_large_table(tmp_path, monkeypatch, cli):
    monkeypatch.setattr(binary, "VERIFIED_BYTES", 0)
    stored = container.read(FIXTURE, {binary.FORMAT: 1})
    stored.arrays["rows"][5, 1] += 1
    stored.write(tmp_path / "lm.bin")
    assert isinstance(lm.load(tmp_path / "lm.bin"), NgramModel)
    result = cli("lm", "convert", tmp_path / "lm.bin", "--out", tmp_path / "lm.arpa")
    assert (result.status, "damaged" in result.err) == (2, True)


def test_other_containers_are_refused(tmp_path):
    replace(container.read(FIXTURE, {binary.FORMAT: 1}), version=2).write(tmp_path / "new.bin")
    container.Container("e2e-model", 1, {}, {}).write(tmp_path / "model.e2e")
    with pytest.raises(InputError, match="version 2, newer"):
        lm.load(tmp_path / "new.bin")
    with pytest.raises(InputError, match="holds e2e-model"):
        lm.load(tmp_path / "model.e2e")
