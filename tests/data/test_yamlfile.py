import pytest
import yaml

from e2e.data.yamlfile import read_yaml
from lm.support.errors import InputError

LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 40))
ALIAS_CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 60))


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "c.yaml").write_text(text, encoding="utf-8")
        return read_yaml(tmp_path / "c.yaml")

    return read


def test_scalars_mean_what_users_mean(read):
    content = read("lr: 1e-3\nsteps: 10_000\nwords: [no, on, 007, 12:30]\nflag:\xa0true\nlm:\n")
    words = ["no", "on", "007", "12:30"]
    assert content == {"lr": 0.001, "steps": 10000, "words": words, "flag": True, "lm": None}


def test_what_pyyaml_writes_comes_back(read):
    content = {"a": [1e-9, -0.5, 0, -3, float("inf"), None, False], "b": {"c": "no", "d": "1", "e": "é"}}
    assert read(yaml.safe_dump(content)) == content


def test_aliases_merges_and_an_empty_file(read):
    assert read("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}")["b"] == {"x": 1, "y": 3}
    assert read("# nothing yet\n") == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beam: 1\nlm: x\nbeam: 2", ":3: .*beam is already set on line 1"),
        ("a:\n\tb: 1", ":2: .*spaces, not tabs"),
        ("beam:8", "space after the colon"),
        ("1: x", "not a name"),
        ("a: !!python/object/apply:os.getcwd []", ":1: .*constructor"),
        ("a: !!int x", "not valid YAML"),
        ("a: &a [*a]", "holds it"),
        ("a: " + "[" * 5000, "nested more than 50"),
        (ALIAS_CHAIN, "nested more than 50"),
        (LAUGHS, "more than 100,000 values"),
        ("# comment\n" * 100_001, "longer than 1,000,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
