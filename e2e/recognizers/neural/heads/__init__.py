"""The kinds of head. A new one is a file here and a line in `HEADS`."""

from collections.abc import Mapping

from e2e.data.vocabulary import Vocabulary
from e2e.models.heads.transducer import Transducer
from e2e.models.network import Network
from e2e.models.parts import Decoder, FrameClassifier
from e2e.models.pretrained.whisper import WhisperDecoder
from e2e.part import Part
from e2e.recognizers.neural.heads.attention import AttentionHead
from e2e.recognizers.neural.heads.base import Head
from e2e.recognizers.neural.heads.ctc import CtcHead
from e2e.recognizers.neural.heads.transducer import TransducerHead
from e2e.recognizers.neural.heads.whisper import WhisperHead

HEADS: dict[type[Part], type[Head]] = {
    FrameClassifier: CtcHead,
    Decoder: AttentionHead,
    Transducer: TransducerHead,
    WhisperDecoder: WhisperHead,
}


def bind(network: Network, vocabularies: Mapping[str, Vocabulary]) -> dict[str, Head]:
    """A head for each of the network's that has a vocabulary, by its role.

    The first is the simplest, and does greedy search and word times. The last one's search is the default.
    """
    heads = (
        next(HEADS[base] for base in type(layers).__mro__ if base in HEADS)(
            layers, vocabularies[name], network.frame_seconds
        )
        for name, layers in network.heads.items()
        if name in vocabularies
    )
    return {head.role: head for head in heads}
