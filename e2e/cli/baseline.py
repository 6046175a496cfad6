"""Train a classic recogniser: DTW template matching (dtw) or a GMM-HMM (hmm)."""

import logging
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import e2e
from e2e.cli.config_flags import ConfigFlags
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_search_flags, open_recognizer
from e2e.data.manifest import read_manifest
from e2e.outputs import kinds
from e2e.runtime import AUTO
from lm.support.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from e2e.baselines.hmm.recognizer import HmmRecognizer
    from e2e.recognizers.base import Recognizer

log = logging.getLogger(__name__)

_SUBCOMMANDS = ("dtw", "hmm", "adapt", "lattices")


def main(argv: Sequence[str]) -> None:
    subcommand = argv[0] if argv else ""
    if subcommand not in _SUBCOMMANDS:
        if subcommand and not subcommand.startswith("-"):
            hint = did_you_mean(subcommand, _SUBCOMMANDS)
            raise InputError(f"{subcommand} is not a baseline.{hint} Choose from {', '.join(_SUBCOMMANDS)}.")
        parser = Parser("baseline", f"{__doc__} See e2e baseline dtw --help for the options.")
        parser.add_argument(
            "kind",
            choices=_SUBCOMMANDS,
            help="dtw and hmm train a model; adapt and lattices take a trained HMM",
        )
        parser.parse([argument for argument in argv if argument in ("-h", "--help")])
    if subcommand == "adapt":
        _adapt(argv[1:])
    elif subcommand == "lattices":
        _write_lattices(argv[1:])
    else:
        _train(subcommand, argv[1:])


def _train(kind: str, argv: Sequence[str]) -> None:
    package = import_module(f"e2e.baselines.{kind}")
    flags = ConfigFlags[Any](getattr(package, f"{kind.title()}Config"))
    parser = _training_parser(kind, __doc__)
    parser.usage = "%(prog)s --data DATA --out MODEL [options]"
    parser.add_argument(
        "--lexicon", type=Path, metavar="FILE", help="a pronunciation dictionary in CMUdict or Kaldi format"
    )
    if kind == "hmm":
        parser.add_argument(
            "--device",
            default=AUTO,
            help="where a hybrid or tandem network trains: auto, cpu, cuda[:N] or mps",
        )
        parser.add_argument("--precision", default=AUTO, help="of that training: auto, float32 or bfloat16")
    flags.add_to(parser)
    args = parser.parse(argv)
    config = flags.build(args)
    _check_new_or_forced(args.out, args.force)
    utterances = read_manifest(_training_manifest(args.data))

    started = time.monotonic()
    if kind == "hmm":
        recognizer = package.train_hmm(
            utterances, args.lexicon, config, device=args.device, precision=args.precision
        )
    else:
        recognizer = package.train_dtw(utterances, config, args.lexicon)
    recognizer.save(args.out)
    log.info("Trained in %.0f s.", time.monotonic() - started)
    print(args.out)


def _adapt(argv: Sequence[str]) -> None:
    from e2e.baselines.hmm.map_adaptation import RELEVANCE, adapt_hmm

    parser = _training_parser(
        "adapt", "Adapt an HMM's means to one speaker's transcribed clips (MAP adaptation)."
    )
    parser.add_argument("model", metavar="HMM", help="a model from e2e baseline hmm")
    parser.add_argument(
        "--relevance",
        type=float,
        default=RELEVANCE,
        metavar="FRAMES",
        help="the MAP relevance factor: the frames that move a mean half of the way (default: %(default)g)",
    )
    args = parser.parse(argv)
    _check_new_or_forced(args.out, args.force)
    recognizer = _require_hmm(e2e.load(args.model), args.model)
    adapt_hmm(recognizer, read_manifest(_training_manifest(args.data)), args.relevance).save(args.out)
    print(args.out)


def _write_lattices(argv: Sequence[str]) -> None:
    parser = Parser(
        "baseline lattices",
        "Write an HMM's word lattices in HTK format (SLF), and print the WER and oracle WER.",
    )
    parser.add_argument("model", metavar="HMM", help="a model from e2e baseline hmm")
    parser.add_argument("manifest", metavar="MANIFEST", help="the clips to decode, with their transcripts")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for one ID.slf file per clip"
    )
    parser.add_overwrite_flag()
    add_search_flags(parser)
    args = parser.parse(argv)

    from e2e.evaluation.lattices import write_lattices

    recognizer = _require_hmm(open_recognizer(args), args.model)
    tally = write_lattices(recognizer, args.manifest, args.out, args.overwrite)
    words = max(tally.words, 1)
    print(f"WER     {tally.errors / words:.2%}: {tally.errors:,} errors in {tally.words:,} words")
    print(f"oracle  {tally.oracle_errors / words:.2%}: {tally.oracle_errors:,} errors")
    print(f"links   {tally.links / words:.1f} per reference word, written to {args.out}")


def _require_hmm(recognizer: "Recognizer", name: str) -> "HmmRecognizer":
    from e2e.baselines.hmm.recognizer import HmmRecognizer

    if not isinstance(recognizer, HmmRecognizer):
        raise InputError(
            f"{name}: is a {recognizer.kind} model, not an HMM. Train one with e2e baseline hmm."
        )
    return recognizer


def _training_parser(subcommand: str, description: str | None) -> Parser:
    """Return a parser with the flags of every subcommand that reads data and writes a model."""
    parser = Parser(f"baseline {subcommand}", description)
    parser.add_argument("--data", type=Path, required=True, help="a folder from e2e prepare, or one manifest")
    parser.add_output(
        "--out", kinds.MODEL, type=Path, required=True, metavar="MODEL", help="the model file to write"
    )
    parser.add_argument("--force", action="store_true", help="replace MODEL if it exists")
    return parser


def _check_new_or_forced(out: Path, force: bool) -> None:
    if out.exists() and not force:
        raise InputError(f"{out}: already exists. Add --force to replace it.")


def _training_manifest(data: Path) -> Path:
    """Return the manifest that ``--data`` names: the file itself, or a folder's ``train.jsonl``."""
    if not data.is_dir():
        return data
    if not (data / "train.jsonl").is_file():
        raise InputError(f"{data}: holds no train.jsonl. Make one with: e2e prepare {data} --out DATA")
    return data / "train.jsonl"
