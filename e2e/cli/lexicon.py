"""Learn spelling to sound from a lexicon, and write the pronunciations of other words."""

import logging
from collections.abc import Sequence
from functools import cache
from itertools import islice, product
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.text.normalizer import Normalizer
from lm.support.atomic import write_lines
from lm.support.errors import InputError, some
from lm.support.textfile import numbered_lines

log = logging.getLogger(__name__)

_MOST_VARIANTS = 20


def main(argv: Sequence[str]) -> None:
    parser = Parser("lexicon", __doc__)
    parser.add_argument(
        "lexicon", metavar="LEXICON", help="a word and its phones on each line, as in CMUdict"
    )
    parser.add_argument("words", metavar="WORDS", help="a file of words, separated by spaces or lines")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the lexicon of WORDS")
    parser.add_argument(
        "--variants", type=int, default=1, metavar="N", help="guesses for each word (default: 1)"
    )
    args = parser.parse(argv)
    if not 1 <= args.variants <= _MOST_VARIANTS:
        parser.error(f"--variants must be from 1 to {_MOST_VARIANTS}, not {args.variants}.")
    if args.out.resolve() in (Path(args.lexicon).resolve(), Path(args.words).resolve()):
        raise InputError(f"{args.out}: is one of the inputs, and would be replaced. Name another file.")
    if not (words := dict.fromkeys(word for _, line in numbered_lines(args.words) for word in line.split())):
        raise InputError(f"{args.words}: has no words.")

    from e2e.baselines.hmm.lexicon import read_lexicon
    from e2e.baselines.pronunciation import Pronouncer

    normalizer = Normalizer()
    entries = read_lexicon(args.lexicon, normalizer)
    pronouncer = cache(lambda: Pronouncer.learn(entries))

    def pronounce(word: str) -> list[str]:
        """The parts of a word with hyphens are pronounced one by one."""
        parts = [
            entries.get(part) or pronouncer().guess(part, args.variants) for part in normalizer(word).split()
        ]
        most = args.variants if len(parts) > 1 else None
        return [" ".join(spoken) for spoken in islice(product(*parts), most) if spoken]

    spoken = {word: pronounce(word) for word in words}
    if lost := [word for word, variants in spoken.items() if not variants]:
        report = f"{args.words}: {len(lost):,} of {len(words):,} words have letters that the lexicon lacks"
        if len(lost) == len(words):
            raise InputError(f"{report}: {some(lost)}. Is it for another language?")
        log.warning(f"{report}, and are left out: {some(lost)}.")
    write_lines(args.out, (f"{word} {phones}" for word, variants in spoken.items() for phones in variants))
    known = sum(normalizer(word) in entries for word in words)
    log.info(f"The lexicon has {known:,} of the words, and {len(words) - known - len(lost):,} are guessed.")
    print(args.out)
