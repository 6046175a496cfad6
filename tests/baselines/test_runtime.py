from pathlib import Path

import numpy as np
import pytest

import e2e
import lm
from e2e.audio.reading import Clip
from e2e.search.settings import SearchSettings
from lm.ngram.model import NgramModel
from lm.support.errors import InputError
from tests.tones import say

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("kind", ["hmm", "dtw"])
def test_baselines_run_on_the_cpu_in_float32_only(kind):
    model = e2e.load(FIXTURES / f"{kind}-v2.e2e")
    clips = [Clip(say("bad ace", np.random.default_rng(0)))]
    for precision in ("auto", "float32"):
        automatic = model.with_settings(SearchSettings(device="auto", precision=precision))
        assert automatic.recognize(clips) == model.recognize(clips)
    if kind == "hmm":
        with pytest.raises(InputError, match="runs on the CPU, not on cuda"):
            model.with_settings(SearchSettings(device="cuda"))
    else:  # as released
        assert model.with_settings(SearchSettings(device="cuda")).recognize(clips) == model.recognize(clips)
    with pytest.raises(InputError, match="computes in float32, not in bfloat16"):
        model.with_settings(SearchSettings(precision="bfloat16"))


def test_copies_of_an_hmm_share_their_graphs_and_lms(tmp_path, monkeypatch):
    model = e2e.load(FIXTURES / "hmm-v2.e2e")
    paths = [str(tmp_path / "one.arpa"), str(tmp_path / "other.arpa")]
    for path in paths:
        NgramModel.estimate([["bad", "ace"]], 2).save(path)
    opened, load = [], lm.load
    monkeypatch.setattr(lm, "load", lambda name, *rest: opened.append(name) or load(name, *rest))

    def graphs(beam):
        copies = [model.with_settings(SearchSettings(lm=path, beam=beam)) for path in (None, *paths)]
        return [copy.decoder(copy.settings).space for copy in copies]

    assert all(first is second for first, second in zip(graphs(4), graphs(8), strict=True))
    assert opened == paths
