"""The one registry of heads: which `Decoding` searches each kind of head.

A head's module names its kind in `HeadModule.head_kind`, and an export stores that name. The classes are
imported on first use, so that the flags can list the searches without loading any of them.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.decoding.base import Decoding


@dataclass(frozen=True)
class HeadKind:
    """An entry of the registry.

    Args:
        search: The value of ``--search`` that selects such a head, and the name of its term in a score.
        title: What messages call the head.
        decoding: Its `Decoding` class, as ``module:Class``.
    """

    search: str
    title: str
    decoding: str

    def decoding_class(self) -> "type[Decoding]":
        return resolve_name(self.decoding)


HEADS = {
    "ctc": HeadKind("ctc", "trained CTC head", "e2e.decoding.ctc:CtcDecoding"),
    "attention": HeadKind("attention", "attention decoder", "e2e.decoding.attention:AttentionDecoding"),
    "transducer": HeadKind("transducer", "transducer", "e2e.decoding.transducer:TransducerDecoding"),
    "whisper": HeadKind("attention", "attention decoder", "e2e.families.whisper.decoding:WhisperDecoding"),
    "written form": HeadKind(
        "attention", "attention decoder", "e2e.decoding.written_form:WrittenFormDecoding"
    ),
    "tdt": HeadKind("transducer", "transducer", "e2e.families.parakeet.decoding:TdtDecoding"),
}


def head_kind(name: str) -> HeadKind:
    if name not in HEADS:
        raise InputError(
            f"has an unknown kind of head, {name}. Upgrade e2e-asr, or --import the module that defines it."
        )
    return HEADS[name]


def search_titles() -> dict[str, str]:
    """Return the name of every head's search, each with what messages call that head."""
    return {kind.search: kind.title for kind in reversed(HEADS.values())}


def search_names() -> tuple[str, ...]:
    """Return the name of every head's search, in the registry's order."""
    return tuple(dict.fromkeys(kind.search for kind in HEADS.values()))
