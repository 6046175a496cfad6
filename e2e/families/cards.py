"""What a model card's YAML header says of a model."""

import re
from typing import Any

import yaml

from lm.support.hub import Snapshot


def card_field(snapshot: Snapshot, name: str) -> Any:
    """Return a field of the header, with every value as text, or None if there is none."""
    card = snapshot.folder / "README.md"
    header = card.exists() and re.match(r"---\r?\n(.*?)\n---", card.read_text("utf-8", "replace"), re.DOTALL)
    try:
        return yaml.load(header[1], yaml.BaseLoader)[name] if header else None
    except (yaml.YAMLError, LookupError, TypeError):
        return None


def card_languages(snapshot: Snapshot) -> tuple[str, ...]:
    """Return the languages that the card lists, if it lists nothing but two-letter codes."""
    listed = card_field(snapshot, "language") or []
    codes = tuple([listed] if isinstance(listed, str) else listed)
    return codes if all(isinstance(code, str) and len(code) == 2 for code in codes) else ()
