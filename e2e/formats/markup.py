"""Removing from a transcript what nobody said: tags, entities, and the names of noises."""

import html
import re
from collections import Counter
from collections.abc import Iterable

from lm.support.errors import abbreviated_list

_SOUNDS = (
    "applau[a-z]+|laugh(?:s|ter|ing)?|chuckl[a-z]+|giggl[a-z]+|music|nois[ey]s?|silence|sil|pause|inaudible|"
    "unintelligible|indistinct(?:ly)?|indiscernible|unclear|cross-?talk|overlap(?:ping)?|cough(?:s|ing)?|"
    "sigh(?:s|ing)?|breath(?:es|ing)?|(?:in|ex)hal(?:es?|ing)|(?:lip)?smack|sneez[a-z]+|sniff[a-z]*|throat|"
    "cheer(?:s|ing)|clap(?:s|ping)|gasp(?:s|ing)?|groan(?:s|ing)?|grunt(?:s|ing)?|sob(?:s|bing)|crying|"
    "whisper(?:s|ing)|scream(?:s|ing)|singing|humming|mumbl[a-z]+|beep(?:s|ing)?|static|rings|ringing|"
    "foreign language|aplausos|risas|risos|música|musique|rires|musik|lachen|gelächter|"
    "applaudissements|risate|аплодисменты|смех|музыка|笑声?|掌声|拍手|音[乐楽]"
)
# Round and curly brackets and stars also stand round spoken words, so only a sound's name in them goes.
_SOUND = rf"(?i: ?(?:[\w']{{1,20}} )?(?:{_SOUNDS})(?:,? [\w'.]{{1,20}}){{0,2}}[.!]? ?)"
_STYLES = "b|i|u|s|c|v|em|strong|span|font|lang|ruby|sub|sup|a"
# An `entity` is decoded, a `laughed` word is kept, and an `inline` mark may stand inside a word. Any other
# match is replaced by a space.
_MARKUP = re.compile(
    rf"""
      &(?:amp;)*(?P<entity> [A-Za-z]{{2,8}}\d{{0,2}} | \#\d{{1,7}} | \#[xX][0-9A-Fa-f]{{1,6}} );
    | \[laughter-(?P<laughed> [^\[\]\s]{{1,40}} )\]
    | (?P<inline>
          <rt>[^<]{{0,200}}
        | </?(?i:{_STYLES})(?:\.[\w.-]{{1,60}})?>(?<!<s>)(?<!</s>)
        | <(?:v|lang)(?:\.[\w.-]{{1,60}})?[ \t][^<>]{{1,100}}>
        | <\d[\d:.]{{2,15}}>
        | \x1b\[[\d;]{{0,20}}m
        | \{{\\[^{{}}]{{0,300}}\}}
        | \(\d\)(?<=[^\W\d]\(\d\))(?!\w)
      )
    | </?[^\W\d][\w:.-]{{0,40}}(?:\s[^<>=]{{1,40}}=[^<>]{{1,300}}|\s?/)?>
    | <(?<!\S<)[\w|!#%*/][^<>]{{0,60}}(?<!\s)>(?!\w)
    | <\|[^<>|]{{1,30}}\|> | [\#(]\d\d?:\d\d:\d\d(?:[-.]\d{{1,3}})?[\#)] | !SIL\b
    | ^(?i:speaker|spk)[\s_]?\d{{1,3}}:(?!\S)
    | \[[^\[\]]{{0,200}}\] | 【[^【】]{{0,20}}】
    | \+\+\w{{1,30}}\+\+ | \{{[A-Z_]{{2,20}}\d?\}} | [♪♫]+
    """
    rf"|(?-x:[(（]{_SOUND}[)）]|\{{{_SOUND}\}}|\*{_SOUND}\*)",
    re.VERBOSE,
)
_MAY_HOLD_MARKUP = re.compile(r"[&<\[({*+♪♫（【:!]")

# A symbol or a capital where only a letter would stand, as in Buckwalter's `>aHad` and `Al$ms`.
_SYMBOL_AS_LETTER = re.compile(r"(?<=[A-Za-z])[$*>|<&}{~^@](?=[A-Za-z])|(?<!\S)[$*>|<{](?=[A-Za-z]+(?!\S))")
_INNER_CAPITAL = re.compile(r"(?<!\S)(?!Ma?c[A-Z])\S*?[a-z]([A-Z])")
_WELL_FORMED_MARKUP = re.compile(r"</?(?:[a-z_]+|[A-Z_]+)(?: [^<>=]+=[^<>]+| ?/)?>|&#?\w+;|\{\\[^{}]*\}")
_MAX_WORDS_PER_SYMBOL = 8
"""Texts are taken for a transliteration if they have a symbol in place of a letter this often."""


def has_markup(text: str) -> bool:
    return bool(_MAY_HOLD_MARKUP.search(text) and _MARKUP.search(text))


def strip_markup(text: str, dropped: Counter[str] | None = None) -> str:
    """Return the spoken words of `text`. Each mark that is removed is counted in `dropped`.

    >>> strip_markup("[NOISE] <b>good</b> morning (applause) <PERIOD>")
    'good morning'
    """
    if not _MAY_HOLD_MARKUP.search(text):
        return text

    def replacement(mark: re.Match[str]) -> str:
        if dropped is not None:
            dropped[mark[0]] += 1
        if mark["entity"]:
            return html.unescape(f"&{mark['entity']};")
        return mark["laughed"] or ("" if mark["inline"] else " ")

    return " ".join(_MARKUP.sub(replacement, text).split())


def transliteration_symbols(texts: Iterable[str]) -> str:
    """Return the symbols and capitals that the texts use as letters, as Buckwalter's Arabic does.

    For ordinary text, the result is empty.
    """
    texts = [_WELL_FORMED_MARKUP.sub(" ", text) for text in texts]
    found = [
        symbol for text in texts for symbol in _SYMBOL_AS_LETTER.findall(text) + _INNER_CAPITAL.findall(text)
    ]
    words = sum(len(text.split()) for text in texts)
    if not found or len(found) * _MAX_WORDS_PER_SYMBOL < words:
        return ""
    symbols = {symbol for text in texts for symbol in re.findall(r"[$*>|<&}{~^@]", text)}
    return "".join(sorted(symbols.union(found)))


def brackets_are_letters(texts: Iterable[str]) -> bool:
    """Whether the texts are a transliteration in which what stands between < and > is not a tag."""
    return not set(transliteration_symbols(texts)).isdisjoint("<>{}*")


def dropped_notice(path: object, dropped: Counter[str]) -> str:
    """Return the warning that tells which marks `strip_markup` removed from a file."""
    marks = abbreviated_list(f"{mark[:30]} ({count:,})" for mark, count in dropped.most_common())
    return f"{path}: left out {dropped.total():,} marks that are not speech: {marks}."
