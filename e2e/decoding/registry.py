"""The kinds of head, by the names that an export stores."""

from e2e.decoding.attention import AttentionHead
from e2e.decoding.base import Head
from e2e.decoding.ctc import CtcHead
from e2e.decoding.transducer import TransducerHead
from e2e.decoding.whisper import WhisperHead

HEADS: dict[str, type[Head]] = {
    "ctc": CtcHead,
    "attention": AttentionHead,
    "transducer": TransducerHead,
    "whisper": WhisperHead,
}
