import pytest

from e2e.baselines.hmm import HmmConfig, train_hmm
from e2e.data.manifest import read_manifest
from tests.tones import write_corpus


@pytest.fixture(scope="session")
def tones(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("hmm") / "tones")


@pytest.fixture(scope="session")
def train(tones):
    return read_manifest(tones / "train.jsonl")


@pytest.fixture(scope="session")
def held_out(tones):
    return read_manifest(tones / "test.jsonl")


@pytest.fixture(scope="session")
def letter_hmm(train):
    """The default system, over letters."""
    return train_hmm(train, None, HmmConfig(units="letters", iterations=6))
