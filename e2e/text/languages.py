"""Language codes, as the tables of spelling rules and numerals use them."""

import re
from functools import cache


@cache
def base_language(name: str | None) -> str:
    """Return a language's shortest code: ``tr`` for ``tr-TR``, ``tur`` or ``Turkish``. None is English."""
    if name is None or re.fullmatch("[a-z]{2}", name):
        return {None: "en", "nb": "no", "iw": "he"}.get(name, str(name))
    from e2e.text.language_codes import language_codes  # its tables are slow to load

    code = min(language_codes(name), key=len)
    return "no" if code == "nb" else code


@cache
def language_with_region(name: str | None) -> str:
    """Return a code in the form ``pt_BR``, or only the base language if it names no region."""
    region = re.search("[-_]([A-Za-z]{2})$", name or "")
    return f"{base_language(name)}_{region[1].upper()}" if region else base_language(name)
