"""Estimate, train, evaluate and convert language models, and learn word vectors."""

import argparse
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path

import lm
from e2e.cli.parser import Parser
from e2e.data.sentences import read_sentences
from e2e.outputs import kinds
from e2e.text.normalizer import Normalizer
from lm.model import WORDS, Units
from lm.perplexity import measure
from lm.support.errors import InputError, did_you_mean

log = logging.getLogger(__name__)

_TEXT_HELP = "text with one sentence per line, a manifest, or transcripts in any format; may be gzipped"
_OUT_HELP = "the file to write: .arpa, .arpa.gz, or .bin, a binary form that is memory-mapped"


def ngram(argv: Sequence[str]) -> None:
    """Estimate an interpolated modified Kneser-Ney n-gram over words or subword pieces."""
    parser = Parser("lm ngram", ngram.__doc__)
    parser.add_argument("text", metavar="TEXT", type=Path, nargs="+", help=_TEXT_HELP)
    parser.add_argument("--order", type=int, default=4, metavar="N", help="the n-gram order (default: 4)")
    parser.add_output("--out", kinds.NGRAM, type=Path, required=True, help=_OUT_HELP)
    parser.add_argument(
        "--prune",
        type=int,
        nargs="+",
        default=(),
        metavar="COUNT",
        help="count cut-offs, one for each order: n-grams seen at most this often are dropped, "
        "so 0 0 1 drops singletons from 3-grams up",
    )
    _add_unit_flags(parser, "use this model's subword pieces as the units, instead of words")
    args = parser.parse(argv)
    from lm.ngram.model import NgramModel

    units, normalize = _units_and_normalizer(args)
    sentences = (units.split(line) for path in args.text for line in _sentences(path, normalize))
    model = NgramModel.estimate(sentences, args.order, units, args.prune)
    model.save(args.out)
    _print_counts(args.out, model.counts)


def perplexity(argv: Sequence[str]) -> None:
    """Measure the perplexity and OOV count of a language model of any kind on a text."""
    parser = Parser("lm perplexity", perplexity.__doc__)
    parser.add_argument("lm", metavar="LM", type=Path, help="an ARPA file, its binary form, or a neural LM")
    parser.add_argument("text", metavar="TEXT", type=Path, help=_TEXT_HELP)
    parser.add_argument("--json", action="store_true", help="print JSON")
    _add_unit_flags(parser, "normalise as this model does, and check that a piece LM is over its pieces")
    args = parser.parse(argv)
    units, normalize = _units_and_normalizer(args)
    model = lm.load(args.lm, normalize)
    _check_same_pieces(model.units, units, args)
    result = measure(model, _sentences(args.text, normalize))
    if result.seen:
        log.warning(
            f"{result.seen:,} of the {result.sentences:,} sentences seem to be in the LM's training text, "
            "so this perplexity is too optimistic."
        )
    if result.oov * 2 > result.tokens:
        log.warning("Most of the text is unknown to this LM. Is it for another language?")
    if args.json:
        print(json.dumps(asdict(result)))
        return
    print(f"perplexity        {result.perplexity:.2f}")
    print(f"without unknowns  {result.perplexity_known:.2f}")
    if not model.units.are_words:
        print(f"per word          {result.perplexity_per_word:.2f}")
    print(f"tokens            {result.tokens:,}, of which {result.oov:,} unknown")


def convert(argv: Sequence[str]) -> None:
    """Convert an n-gram model between ARPA and the memory-mapped binary form."""
    parser = Parser("lm convert", convert.__doc__)
    parser.add_argument("lm", metavar="LM", type=Path, help="an ARPA file or its binary form")
    parser.add_output("--out", kinds.NGRAM, type=Path, required=True, help=_OUT_HELP)
    parser.add_argument(
        "--tokenizer", type=Path, metavar="MODEL", help="record that the units are this model's pieces"
    )
    parser.set_defaults(no_normalize=True)
    args = parser.parse(argv)
    from lm.ngram.model import NgramModel

    model = NgramModel.load(args.lm, verify=True)
    if args.tokenizer:
        units, _ = _units_and_normalizer(args)
        _check_same_pieces(model.units, units, args)
        model = replace(model, units=units)
        model.check_pieces(args.lm)
    model.save(args.out)
    _print_counts(args.out, model.counts)


def fit(argv: Sequence[str]) -> int | None:
    """Train an LSTM or Transformer LM over a model's subword pieces."""
    return import_module("e2e.cli.lm_fit").main(argv)


def vectors(argv: Sequence[str]) -> None:
    """Learn word vectors from text, or read a file of them, and list a word's nearest neighbours."""
    parser = Parser("lm vectors", vectors.__doc__)
    parser.add_argument(
        "text", metavar="TEXT", type=Path, nargs="+", help=f"{_TEXT_HELP}. Or one file of word vectors"
    )
    parser.add_output("--out", kinds.VECTORS, type=Path, help="the file to write, in word2vec's text format")
    parser.add_argument(
        "--neighbors",
        "--neighbours",
        nargs="+",
        metavar="WORD",
        help="list the words nearest to each of these",
    )
    for flag, default, meaning in (
        ("--top", 10, "how many neighbours are listed"),
        ("--dimensions", 100, "the size of each vector"),
        ("--window", 2, "how many words on each side are a word's context"),
        ("--min-count", 3, "rarer words get no vector"),
    ):
        parser.add_argument(
            flag, type=int, default=default, metavar="N", help=f"{meaning} (default: {default})"
        )
    parser.add_argument("--no-normalize", action="store_true", help="keep capitals, punctuation and tags")
    args = parser.parse(argv)
    if not (args.out or args.neighbors):
        parser.error("Give --out FILE to keep the vectors, or --neighbors WORD to look words up.")
    if min(args.top, args.dimensions, args.window, args.min_count) < 1:
        parser.error("--top, --dimensions, --window and --min-count are numbers from 1 up.")
    from lm.vectors.model import WordVectors, holds_vectors

    normalize = None if args.no_normalize else Normalizer()
    if stored := next(filter(holds_vectors, args.text), None):
        if len(args.text) > 1:
            raise InputError(f"{stored}: holds word vectors, not text. Give it as the only file.")
        model = WordVectors.load(stored)
    else:
        from lm.vectors.ppmi import learn_vectors

        sentences = (line.split() for path in args.text for line in _sentences(path, normalize))
        model = learn_vectors(sentences, args.dimensions, args.window, args.min_count, str(args.text[0]))
    if args.out:
        model.save(args.out)
        print(f"{args.out}: {len(model.words):,} words, {model.vectors.shape[1]} dimensions")
    for word in args.neighbors or ():
        spelling = normalize(word) if normalize and word not in model.words else word
        for neighbor, similarity in model.neighbors(spelling or word, args.top):
            print(f"{word}\t{neighbor}\t{similarity:.3f}")


def _add_unit_flags(parser: Parser, tokenizer_help: str) -> None:
    parser.add_argument("--tokenizer", type=Path, metavar="MODEL", help=tokenizer_help)
    parser.add_argument("--no-normalize", action="store_true", help="keep capitals, punctuation and tags")


def _units_and_normalizer(args: argparse.Namespace) -> tuple[Units, Normalizer | None]:
    """Return the units and the text normaliser that ``--tokenizer`` and ``--no-normalize`` ask for."""
    units = WORDS
    normalizer = Normalizer()
    if args.tokenizer:
        from e2e.recognizers.loading import load_tokenizer

        tokenizer, normalizer = load_tokenizer(args.tokenizer)
        units = tokenizer.units
    return units, None if args.no_normalize else normalizer


def _sentences(path: Path, normalize: Normalizer | None) -> Iterator[str]:
    return read_sentences(path, normalize or str, keep_markup=normalize is None)


def _check_same_pieces(own: Units, given: Units, args: argparse.Namespace) -> None:
    """Raise InputError if the LM and ``--tokenizer`` both have subword pieces, and those differ."""
    if not (own.are_words or given.are_words) and own.fingerprint != given.fingerprint:
        raise InputError(
            f"{args.lm}: is over another tokenizer's pieces ({own.fingerprint}) than {args.tokenizer} "
            f"({given.fingerprint}). Build it again for that model."
        )


def _print_counts(out: Path, counts: Sequence[int]) -> None:
    print(f"{out}: " + ", ".join(f"{count:,} {n}-grams" for n, count in enumerate(counts, 1)))


_COMMANDS: dict[str, Callable[[Sequence[str]], int | None]] = {
    "ngram": ngram,
    "fit": fit,
    "perplexity": perplexity,
    "convert": convert,
    "vectors": vectors,
}


def main(argv: Sequence[str]) -> int | None:
    if not argv or argv[0] in ("-h", "--help"):
        print(f"usage: e2e lm COMMAND [--help] ...\n\n{__doc__}\n\ncommands:")
        print("\n".join(f"  {name:<12}{command.__doc__}" for name, command in _COMMANDS.items()))
        return 0
    if argv[0] not in _COMMANDS:
        raise InputError(
            f"{argv[0]} is not an lm command.{did_you_mean(argv[0], _COMMANDS)} See e2e lm --help."
        )
    return _COMMANDS[argv[0]](argv[1:])
