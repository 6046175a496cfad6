"""The kinds of head, by the names that an export stores."""

from e2e.recognizers.neural.heads.attention import AttentionHead
from e2e.recognizers.neural.heads.base import Head
from e2e.recognizers.neural.heads.ctc import CtcHead
from e2e.recognizers.neural.heads.transducer import TransducerHead
from e2e.recognizers.neural.heads.whisper import WhisperHead

HEADS: dict[str, type[Head]] = {
    "ctc": CtcHead,
    "attention": AttentionHead,
    "transducer": TransducerHead,
    "whisper": WhisperHead,
}
