import gc
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from e2e.cli.main import main
from tests.tones import write_corpus

# Tests run side by side, and torch's idle threads spin. Commands that tests start inherit this too.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# With torch and transformers loaded, each full collection walks millions of objects.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Run the files that train first, so that the workers end together, on short files."""
    slow = ("tests/test_manual.py", "tests/training/", "tests/pipeline/", "tests/devices/", "tests/families/")
    items.sort(key=lambda item: not item.nodeid.startswith(slow))


@pytest.fixture(scope="session")
def corpora():
    """The folder of real speech that E2E_CORPORA names. Tests that need it skip without it."""
    folder = os.environ.get("E2E_CORPORA")
    if not (folder and Path(folder).is_dir()):
        pytest.skip("needs real speech: set E2E_CORPORA to a folder with an4, fsdd and librispeech-10h")
    return Path(folder).resolve()


@pytest.fixture
def cli(capsys):
    """Run a command in this process: ``cli("score", ref, hyp)`` has `status`, `out` and `err`."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def toy_data(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("toy"))


@pytest.fixture(scope="session")
def toy_hybrid(toy_data, tmp_path_factory):
    """A joint CTC/attention model that knows the toy language, in the folder of its run."""
    from tests import tiny

    run = tmp_path_factory.mktemp("hybrid")
    return tiny.fit(tiny.recipe(run / "recipe.yaml", "TransformerDecoder"), toy_data, run)


@pytest.fixture(scope="session")
def toy_transducer(toy_data, tmp_path_factory):
    """A streaming transducer with a CTC head, that knows the toy language."""
    from tests import tiny

    run = tmp_path_factory.mktemp("transducer")
    more = "--model.encoder.init_args.streaming", "true", "--data.join", "0.5"
    return tiny.fit(tiny.recipe(run / "recipe.yaml", "Transducer", epochs=12), toy_data, run, *more)


@pytest.fixture(scope="session")
def random_whisper(tmp_path_factory):
    from tests import pretrained

    return pretrained.whisper(tmp_path_factory.mktemp("whisper"))


@pytest.fixture
def keeps_loops(monkeypatch):
    """A random decoder loops. This leaves its text as the search scored it, for tests of the scores."""
    monkeypatch.setattr("e2e.decoding.passes.without_runaway", lambda head, encodings, lists, _: list(lists))


@pytest.fixture(scope="session")
def random_wav2vec2(tmp_path_factory):
    from tests import pretrained

    return pretrained.ctc(tmp_path_factory.mktemp("wav2vec2"))
