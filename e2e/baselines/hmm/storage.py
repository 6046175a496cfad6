"""Serialising an HMM's acoustic model and n-gram as plain data and arrays, for the model container."""

import json
import zlib
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from e2e.baselines.hmm.acoustics import AcousticModel, HmmFrontend, HmmSet, Tandem
from e2e.baselines.hmm.gmm import Gmm, moments
from e2e.baselines.hmm.graph import LEFT, POSITION, Topology
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.tying import StateTying
from e2e.baselines.pronunciation import Pronouncer
from e2e.frontend.classic import FeatureConfig
from lm.ngram.model import NgramModel
from lm.ngram.table import Table
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.baselines.hmm.hybrid import HybridModel

VERSION = 3
_GMM_VERSION = 2  # version 3 added only `HybridModel`, so other models stay readable by earlier releases
Arrays = dict[str, np.ndarray]
Component = TypeVar("Component", Gmm, StateTying)


def pack(model: "AcousticModel | HybridModel", ngram: NgramModel) -> tuple[dict[str, Any], Arrays]:
    """Return the config and the named arrays that a model file stores."""
    config, arrays = _pack_gmm_system(model.gmm_system, ngram)
    if not isinstance(model, AcousticModel):
        config["version"] = VERSION
        config["hybrid"] = {"topology": asdict(model.topology), "network": model.network.blueprint()}
        arrays |= _component_arrays("hybrid.tying", model.tying) | {"hybrid.log_priors": model.log_priors}
        for name, weight in model.network.state_dict().items():
            arrays[f"hybrid.network.{name}"] = weight.numpy()
    return config, arrays


def unpack(config: dict[str, Any], arrays: Arrays) -> "tuple[AcousticModel | HybridModel, NgramModel]":
    """Rebuild the acoustic model and the n-gram from what `pack` returned, in this or an older version."""
    if config["version"] > VERSION:
        raise InputError(
            f"has HMM format {config['version']}; this release reads {VERSION}. Upgrade e2e-asr."
        )
    model, ngram = _unpack_gmm_system(config, arrays)
    return _unpack_hybrid(config["hybrid"], arrays, model) if "hybrid" in config else model, ngram


def _pack_gmm_system(model: AcousticModel, ngram: NgramModel) -> tuple[dict[str, Any], Arrays]:
    config = {
        "version": _GMM_VERSION,
        "units": {"kind": model.lexicon.kind, "names": list(model.lexicon.units)},
        "guesses": model.lexicon.guesses,
        "topology": {"states": model.topology.states, "triphones": model.topology.triphones},
        "features": asdict(model.frontend.config),
        "ngram": {
            "spellings": list(ngram.spellings),
            "bounds": list(ngram.bounds),
            "counts": list(ngram.counts),
        },
    }
    arrays = {"lexicon": _compress_json(model.lexicon.entries), "ngram": ngram.table.rows}
    if pronouncer := model.lexicon.pronouncer:
        arrays["pronouncer"] = _compress_json([pronouncer.graphones, pronouncer.words])
    arrays |= _component_arrays("tying", model.tying) | _component_arrays("gmm", model.gmm)
    if model.frontend.projection is not None:
        arrays["projection"] = model.frontend.projection
    if model.unadapted:
        arrays |= _component_arrays("unadapted", model.unadapted)
    if model.refined:
        arrays |= _component_arrays("refined", model.refined)
    if model.network:
        config["network"] = asdict(model.network.config)
        arrays |= {f"network.{name}": array for name, array in model.network.arrays().items()}
    if model.tandem:
        arrays |= {"tandem.projection": model.tandem.projection} | _component_arrays(
            "tandem", model.tandem.gmm
        )
    return config, arrays


def _unpack_gmm_system(config: dict[str, Any], arrays: Arrays) -> tuple[AcousticModel, NgramModel]:
    tying = _read_component(StateTying, "tying", arrays)
    gmm = _read_component(Gmm, "gmm", arrays)
    network = None
    if "network" in config:
        from e2e.baselines.hmm.network import SenoneClassifier

        weights = _with_prefix("network.", arrays)
        network = SenoneClassifier.restored(config["network"], gmm.means.shape[1], tying.size, weights)
    pronouncer = Pronouncer(*_decompress_json(arrays["pronouncer"])) if "pronouncer" in arrays else None
    units = config["units"]
    entries = _decompress_json(arrays["lexicon"])
    model = AcousticModel(
        Lexicon(units["kind"], units["names"], entries, config.get("guesses", False), pronouncer),
        Topology(**config["topology"]),
        tying,
        HmmFrontend(FeatureConfig(**config["features"]), arrays.get("projection")),
        gmm,
        _read_component(Gmm, "unadapted", arrays) if "unadapted.means" in arrays else None,
        network,
        Tandem(arrays["tandem.projection"], _read_component(Gmm, "tandem", arrays))
        if "tandem.means" in arrays
        else None,
        _read_component(Gmm, "refined", arrays) if "refined.means" in arrays else None,
    )
    ngram = NgramModel(table=Table(arrays["ngram"]), **config["ngram"])
    if not _is_consistent(model) or len(ngram.unigrams) != len(ngram.spellings):
        raise ValueError("the sizes of the HMM's arrays disagree")
    return model, ngram


def _unpack_hybrid(config: dict[str, Any], arrays: Arrays, aligner: AcousticModel) -> "HybridModel":
    from e2e.baselines.hmm.hybrid import HybridModel

    model = HybridModel(
        aligner.lexicon,
        Topology(**config["topology"]),
        _read_component(StateTying, "hybrid.tying", arrays),
        HybridModel.restored_network(config["network"], _with_prefix("hybrid.network.", arrays)),
        arrays["hybrid.log_priors"],
        aligner,
    )
    if not (_has_consistent_tying(model) and model.scorer.biases.shape == (model.tying.size,)):
        raise ValueError("the sizes of the hybrid HMM's arrays disagree")
    return model


def _with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _compress_json(content: object) -> np.ndarray:
    return np.frombuffer(zlib.compress(json.dumps(content).encode()), np.uint8)


def _decompress_json(array: np.ndarray) -> Any:
    return json.loads(zlib.decompress(array.tobytes()))


def _component_arrays(prefix: str, component: Gmm | StateTying) -> Arrays:
    return {f"{prefix}.{field.name}": getattr(component, field.name) for field in fields(component)}


def _read_component(kind: type[Component], prefix: str, arrays: Arrays) -> Component:
    return kind(**{field.name: arrays[f"{prefix}.{field.name}"] for field in fields(kind)})


def _is_consistent(model: AcousticModel) -> bool:
    """Return whether the arrays' shapes and indices agree. The kernels do not check their bounds."""
    config = model.frontend.config
    features = model.frontend.features(np.zeros((1, config.dims // (1 + config.deltas)), np.float32))
    scorers = [(gmm.scorer, moments(features).shape[1]) for gmm in (model.gmm, model.unadapted) if gmm]
    return _has_consistent_tying(model) and all(
        len(scorer.offsets) - 1 == len(scorer.stay) == model.tying.size
        and np.all(np.diff(scorer.offsets, prepend=-1) > 0)
        and scorer.slopes.shape == (scorer.offsets[-1], width) == (len(scorer.biases), width)
        for scorer, width in [*scorers, (model.scorer, model.inputs(features).shape[1])]
    )


def _has_consistent_tying(model: HmmSet) -> bool:
    tying = model.tying
    units = len(model.lexicon.units) + 1
    columns = tying.nodes[:, 0]
    questions = tying.nodes[:, 1]
    children = tying.nodes[:, 2:]
    return bool(
        tying.roots.shape == StateTying.monophones(units, model.topology).roots.shape
        and max(tying.roots.max(), children.max(initial=-1)) < len(tying.nodes)
        and np.all((children < 0) | (children > np.arange(len(children))[:, None]))
        and np.all(
            (columns >= LEFT) & (columns <= POSITION) & (questions >= 0) & (questions < len(tying.questions))
        )
        and (len(tying.nodes) == 0 or tying.questions.shape[1] >= max(units, 4))
    )
