"""The ISO 639 codes for a language that is given as a code, a locale or an English name."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TYPE_CHECKING

from lm.support.errors import InputError

if TYPE_CHECKING:
    from iso639 import Lang

# Everyday names and withdrawn codes that ISO 639 does not list, with their codes.
_OTHER_NAMES = {
    "bokmal": "nb",
    "bokmål": "nb",
    "cantonese": "yue",
    "farsi": "fa",
    "greek": "el",
    "jw": "jv",
    "mandarin": "cmn",
    "myanmar": "my",
    "nynorsk": "nn",
    "occitan": "oc",
}
_WHISPER_CODES = {"jv": "jw", "fil": "tl"}  # where they differ from those of ISO 639


def language_codes(name: str) -> list[str]:
    """Return the codes under which a model may have a language, the closest first.

    Those are its own codes of two and three letters, and then its macrolanguage's. A region, a script or
    an encoding after the language is dropped. A name that is not known is returned as the only code.

    >>> language_codes("en_US"), language_codes("French"), language_codes("nb")
    (['en', 'eng'], ['fr', 'fra'], ['nb', 'nob', 'no', 'nor'])
    """
    name = re.split(r"[-_.(]", name.lower())[0].strip() or name
    language = _look_up(_OTHER_NAMES.get(name, name)) or _look_up(name.title())
    if language is None:
        return [name]
    codes = [name] if name in (language.pt1, language.pt3) else []
    for each in filter(None, [language, language.macro()]):
        codes += [each.pt1, each.pt3]
    codes += [_WHISPER_CODES[code] for code in codes if code in _WHISPER_CODES]
    return list(dict.fromkeys(filter(None, codes)))


def matching_codes(name: str, known: Collection[str]) -> list[str]:
    """Return the closest of the `known` codes for a language, or else those of all its varieties and scripts.

    >>> matching_codes("en_US", ["eng", "fra"]), matching_codes("no", ["nno", "nob", "swe"])
    (['eng'], ['nno', 'nob'])
    """
    codes = language_codes(name)
    if closest := next((code for code in (name, *codes) if code in known), None):
        return [closest]
    return [code for code in known if codes[0] in language_codes(code)]


def accepted_code(name: str, check: Callable[[str], object]) -> str:
    """Return the closest code of a language for which `check` raises no InputError.

    The name itself is tried last, so an error quotes what the user wrote.
    """
    for code in language_codes(name):
        with suppress(InputError):
            check(code)
            return code
    check(name)
    return name


def _look_up(name: str) -> "Lang | None":
    from iso639 import Lang  # reads its tables on import
    from iso639.exceptions import DeprecatedLanguageValue, InvalidLanguageValue

    try:
        return Lang(name)
    except DeprecatedLanguageValue as withdrawn:
        return Lang(withdrawn.change_to) if withdrawn.change_to else None
    except InvalidLanguageValue:
        return None
