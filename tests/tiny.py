"""Tiny networks and recipes for the toy language of tests.tones."""

import json

import torch

import e2e
from e2e.cli.main import main
from e2e.frontend.logmel import CausalLogMel, FrontendConfig, LogMel
from e2e.models import Conformer, Listener, Speller, Tdnnf, Transducer, TransformerDecoder
from e2e.models.heads.classifiers import Projection
from e2e.models.network import Network
from e2e.models.objective import LossInputs, Objective
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import BLANK, EOS, Tokenizer
from tests.tones import WORDS

ENCODERS = {
    "conformer": lambda: Conformer(
        16, width=16, blocks=2, kernel=5, subsampling=6, macaron=True, attend_every=2
    ),
    "patches": lambda: Conformer(16, width=16, blocks=1, kernel=5, subsampling=2, patch_filters=4),
    "streaming": lambda: Conformer(16, width=16, blocks=2, kernel=5, subsampling=4, reach=7, streaming=True),
    "streaming patches": lambda: Conformer(
        16, width=16, blocks=2, kernel=7, subsampling=3, patch_filters=4, attend_every=2, streaming=True
    ),
    "tdnnf": lambda: Tdnnf(16, hidden=16, bottleneck=8, layers=2, subsampling=3, filters=4),
    "listener": lambda: Listener(16, hidden=8, layers=2, subsampling=4),
}
DECODERS = {
    "speller": lambda vocabulary: Speller(16, vocabulary, hidden=12, attention=8, kernel=5),
    "speller with readout": lambda vocabulary: Speller(16, vocabulary, 12, 8, kernel=5, readout=20),
    "transformer": lambda vocabulary: TransformerDecoder(16, vocabulary, width=16, blocks=2),
}
TRANSDUCERS = {
    "stateless": lambda vocabulary: Transducer(16, vocabulary, hidden=12),
    "lstm": lambda vocabulary: Transducer(16, vocabulary, "lstm", hidden=12),
}


def tokenizer():
    return Tokenizer.train(WORDS)


def network(encoder="conformer", decoder=None, vocabulary=9, ctc=True, seed=0):
    """Untrained, in evaluation mode."""
    torch.manual_seed(seed)
    parts = ENCODERS[encoder](), (DECODERS | TRANSDUCERS)[decoder](vocabulary) if decoder else None
    heads = {"ctc": Projection(16, vocabulary) if ctc else None, "decoder": parts[1]}
    frontend = CausalLogMel if parts[0].streams else LogMel
    return Network(frontend(FrontendConfig(mels=16)), parts[0], **heads).eval()


def heads(network, vocabulary=None):
    return TorchRecognizer(network, vocabulary or tokenizer(), Normalizer()).heads


def losses(network, memory, frames, tokens, counts, objective=Objective(), progress=0):
    inputs = LossInputs(memory, frames, tokens, counts, BLANK, EOS, progress)
    return sum(head.compute_loss(inputs, objective).losses for head in network.heads.values())


def recipe(path, decoder=None, ctc_weight=0.5, epochs=12):
    """Write a recipe that learns the toy language in seconds."""
    model = {
        "encoder": {
            "class_path": "Conformer",
            "init_args": {"width": 32, "blocks": 1, "kernel": 7, "dropout": 0.05},
        },
        "frontend": {"mels": 20},
        "augmentation": {"tempo": 0.1, "warp": 0.02, "band_masks": 0, "time_masks": 0},
        "objective": {"ctc_weight": ctc_weight},
        "optimization": {"lr": 0.02},
    }
    if decoder:
        sizes = {
            "TransformerDecoder": {"width": 32, "blocks": 1},
            "Speller": {"hidden": 32, "attention": 16},
            "Transducer": {"hidden": 32},
        }
        model["decoder"] = {"class_path": decoder, "init_args": sizes[decoder]}
    trainer = {
        "max_epochs": epochs,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "logger": False,
    }
    path.write_text(json.dumps({"trainer": trainer, "model": model, "data": {"batch_seconds": 10}}))
    return path


def fit_arguments(config, data, run, *more):
    return [
        str(each)
        for each in ("fit", "--config", config, "--data.dir", data, "--trainer.default_root_dir", run, *more)
    ]


def fit(config, data, run, *more):
    assert main(["--debug", *fit_arguments(config, data, run, *more)]) == 0
    return run / "model.e2e"


def weights(model):
    return {name: value.tolist() for name, value in e2e.load(model).network.state_dict().items()}
