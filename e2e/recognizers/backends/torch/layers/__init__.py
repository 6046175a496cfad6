"""The heads' layers in torch. A new kind is a file here, its `Head`, and a line in `LAYERS`."""

from collections.abc import Mapping

from e2e.decoding.base import Head
from e2e.models.heads.transducer import Transducer
from e2e.models.network import Network
from e2e.models.parts import Decoder, FrameClassifier
from e2e.models.pretrained.whisper import WhisperDecoder
from e2e.part import Part
from e2e.recognizers.backends.torch.layers.attention import DecoderLayers, WhisperLayers
from e2e.recognizers.backends.torch.layers.base import Layers
from e2e.recognizers.backends.torch.layers.ctc import CtcLayers
from e2e.recognizers.backends.torch.layers.transducer import TransducerLayers
from e2e.text.vocabulary import Vocabulary

LAYERS: dict[type[Part], type[Layers]] = {
    FrameClassifier: CtcLayers,
    Decoder: DecoderLayers,
    Transducer: TransducerLayers,
    WhisperDecoder: WhisperLayers,
}


def bind(network: Network, vocabularies: Mapping[str, Vocabulary]) -> dict[str, Head]:
    """A head for each of the network's that has a vocabulary, by its role.

    The first is the simplest, and does greedy search and word times. The last one's search is the default.
    """
    heads = {}
    for name, part in network.heads.items():
        if name in vocabularies:
            kind = next(LAYERS[base] for base in type(part).__mro__ if base in LAYERS)
            layers = kind(part, vocabularies[name])
            heads[kind.head.role] = kind.head(layers, vocabularies[name], network.frame_seconds)
    return heads
