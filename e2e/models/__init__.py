"""The networks, as plain nn.Modules."""

from e2e.models.encoders.conformer import Conformer
from e2e.models.encoders.listener import Listener
from e2e.models.encoders.tdnnf import Tdnnf
from e2e.models.heads.speller import Speller
from e2e.models.heads.transducer import Transducer
from e2e.models.heads.transformer import TransformerDecoder
from e2e.models.parts import Decoder, Encoder

__all__ = [
    "Conformer",
    "Decoder",
    "Encoder",
    "Listener",
    "Speller",
    "Tdnnf",
    "Transducer",
    "TransformerDecoder",
]
