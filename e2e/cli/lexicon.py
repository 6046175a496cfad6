"""Train a grapheme-to-phoneme (G2P) model on a lexicon, and write pronunciations for other words."""

import logging
from collections.abc import Sequence
from functools import cache
from itertools import islice, product
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.outputs import kinds
from e2e.text.normalizer import Normalizer
from lm.support.atomic import write_lines
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import numbered_lines

log = logging.getLogger(__name__)

_MAX_VARIANTS = 20


def main(argv: Sequence[str]) -> None:
    parser = Parser("lexicon", __doc__)
    parser.add_argument(
        "lexicon", metavar="LEXICON", help="the dictionary to train on, in CMUdict or Kaldi format"
    )
    parser.add_argument("words", metavar="WORDS", help="a file of words, separated by spaces or lines")
    parser.add_output(
        "--out", kinds.TEXT, type=Path, required=True, metavar="FILE", help="the dictionary of WORDS to write"
    )
    parser.add_argument(
        "--variants", type=int, default=1, metavar="N", help="pronunciations for each new word (default: 1)"
    )
    args = parser.parse(argv)
    if not 1 <= args.variants <= _MAX_VARIANTS:
        parser.error(f"--variants must be from 1 to {_MAX_VARIANTS}, not {args.variants}.")
    if not (words := dict.fromkeys(word for _, line in numbered_lines(args.words) for word in line.split())):
        raise InputError(f"{args.words}: has no words.")

    from e2e.baselines.hmm.lexicon import read_lexicon
    from e2e.baselines.pronunciation import Pronouncer

    normalizer = Normalizer()
    entries = read_lexicon(args.lexicon, normalizer)
    pronouncer = cache(lambda: Pronouncer.learn(entries))  # trained only if some word needs it

    def pronounce(word: str) -> list[str]:
        """Return a word's pronunciations. The parts of a hyphenated word are pronounced one by one."""
        parts = [
            entries.get(part) or pronouncer().guess(part, args.variants) for part in normalizer(word).split()
        ]
        limit = args.variants if len(parts) > 1 else None
        return [" ".join(combination) for combination in islice(product(*parts), limit) if combination]

    pronunciations = {word: pronounce(word) for word in words}
    if unpronounceable := [word for word, variants in pronunciations.items() if not variants]:
        count = f"{len(unpronounceable):,} of {len(words):,}"
        report = f"{args.words}: {count} words have letters that the lexicon lacks"
        if len(unpronounceable) == len(words):
            raise InputError(f"{report}: {abbreviated_list(unpronounceable)}. Is it for another language?")
        log.warning(f"{report}, and are left out: {abbreviated_list(unpronounceable)}.")
    write_lines(
        args.out, (f"{word} {phones}" for word, variants in pronunciations.items() for phones in variants)
    )
    known = sum(normalizer(word) in entries for word in words)
    guessed = len(words) - known - len(unpronounceable)
    log.info(f"The lexicon has {known:,} of the words, and {guessed:,} are guessed.")
    print(args.out)
