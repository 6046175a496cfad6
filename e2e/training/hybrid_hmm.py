"""Training the network of ``e2e baseline hmm --system hybrid``, by `fit` with the recipe ``hmm/hybrid``."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.data.manifest import Utterance, write_manifest
from e2e.recognizers.loading import load_recognizer
from e2e.runtime import Runtime
from e2e.text.tokenizer import Tokenizer
from e2e.training.config import FitConfig
from e2e.training.hybrid_targets import HYBRID_HMM_FILENAME
from e2e.training.procedure import fit

_RECIPE = "hmm/hybrid"
# The defaults at these hours of speech. Between them they are interpolated on a logarithmic scale.
_HOURS = (1, 10)
_EPOCHS = (16, 12)
_WIDTHS = (192, 320)
_BLOCKS = (6, 10)
_DROPOUTS = (0.1, 0.0)
_BATCH_SECONDS = (30, 80)
_TEMPO_RANGES = (0.3, 0.1)  # the more often an utterance is seen, the more it is perturbed
_TIME_MASKS = (1, 0.5)
_WIDTH_MULTIPLE = 32
_BOTTLENECK_SHARE = 0.3  # of the width
_BPE_MERGES = 50  # in the vocabulary of the auxiliary CTC head


def train_hybrid_hmm(
    aligner: HmmRecognizer, utterances: Sequence[Utterance], config: HmmConfig, runtime: Runtime
) -> HmmRecognizer:
    """Return a hybrid HMM that has learnt from the alignments of the GMM system `aligner`.

    The utterances must have their durations. The decoded audio is kept in a temporary folder meanwhile.
    """
    with TemporaryDirectory(prefix="e2e-hybrid-") as temporary:
        folder = Path(temporary)
        aligner.save(folder / "aligner.e2e")
        write_manifest(folder / "train.jsonl", utterances)
        write_manifest(folder / "dev.jsonl", utterances[:1])  # required, but not used
        options = _sized_options(utterances, config) | {
            "seed_everything": config.seed % 2**32,
            "model.frontend.sample_rate": aligner.sample_rate,
            "data.hmm": folder / "aligner.e2e",
            "trainer.limit_val_batches": 0,
            "trainer.enable_checkpointing": False,
            "trainer.logger": False,
        }
        training = FitConfig.resolve(_RECIPE, options, runtime=runtime, single_device=True)
        fit(training.with_overrides(data=folder, out=folder / "run"))
        hybrid = load_recognizer(folder / "run" / HYBRID_HMM_FILENAME)
    assert isinstance(hybrid, HmmRecognizer)
    return hybrid


def _sized_options(utterances: Sequence[Utterance], config: HmmConfig) -> dict[str, Any]:
    """Return the options that the user set in `config.network`, and the rest as suit the corpus."""
    seconds = [utterance.duration or 0 for utterance in utterances]
    texts = [utterance.text for utterance in utterances]
    pieces = len(Tokenizer.train(texts, "bpe", len(set().union(*texts)) + _BPE_MERGES, quiet=True))
    network = config.network

    def by_hours(values: Sequence[float]) -> float:
        return float(np.interp(np.log(sum(seconds) / 3600), np.log(_HOURS), values))

    width = network.width or _WIDTH_MULTIPLE * round(by_hours(_WIDTHS) / _WIDTH_MULTIPLE)
    options = {
        "trainer.max_epochs": network.epochs or round(by_hours(_EPOCHS)),
        "model.encoder.hidden": width,
        "model.encoder.bottleneck": min(width, 16 * int(np.ceil(_BOTTLENECK_SHARE * width / 16))),
        "model.encoder.layers": network.blocks or round(by_hours(_BLOCKS)),
        "model.encoder.dropout": by_hours(_DROPOUTS) if network.dropout is None else network.dropout,
        "model.augmentation.tempo": by_hours(_TEMPO_RANGES),
        "model.augmentation.time_masks": by_hours(_TIME_MASKS),
        "model.tokenizer.size": pieces,
        "data.batch_seconds": round(by_hours(_BATCH_SECONDS)),
        "data.max_seconds": max(seconds),
    }
    if network.learning_rate:
        options["model.optimization.lr"] = network.learning_rate
    return options
