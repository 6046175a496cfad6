import numpy as np
import pytest

import e2e
from e2e.hypothesis import Word
from e2e.recognizers.calibration import Calibration, word_features
from tests import tones


def features_of(confidences):
    return np.concatenate([word_features([Word("word", 0.0, 0.35, c) for c in row]) for row in confidences])


def test_a_model_that_is_too_sure_gets_its_true_probabilities():
    random = np.random.default_rng(0)
    log_odds = random.normal(1.0, 1.0, (500, 8))
    true = 1 / (1 + np.exp(-log_odds.ravel()))
    features = features_of(1 / (1 + np.exp(-2 * log_odds - 1)))
    fitted = Calibration.fit(features, random.random(len(true)) < true)
    assert np.abs(fitted.probabilities(features) - true).mean() < 0.02


def test_a_dev_set_without_errors_leaves_a_doubtful_word_doubtful():
    fitted = Calibration.fit(features_of([[0.99, 0.999]] * 20), np.ones(40, bool))
    doubtful, sure = fitted.probabilities(features_of([[0.2, 0.99]]))
    assert doubtful < 0.6 and sure > 0.98


def test_the_calibration_of_version_1_is_stored_with_the_model(toy_hybrid, tmp_path):
    model = e2e.load(toy_hybrid)
    samples = tones.say("bad ace", np.random.default_rng(0))
    before = model.transcribe(samples, tones.RATE)
    model.calibration = Calibration.from_stored({"version": 1, "weights": {"bias": 0.1, "letters": 1.0}})
    model.save(tmp_path / "model.e2e")
    after = e2e.load(tmp_path / "model.e2e").transcribe(samples, tones.RATE)
    assert [(word.text, word.start) for word in after.words] == [
        (word.text, word.start) for word in before.words
    ]
    odds = np.exp(3 * 0.1) * (3 / 4) ** 3
    assert [word.confidence for word in after.words] == pytest.approx([odds / (1 + odds)] * 2)
