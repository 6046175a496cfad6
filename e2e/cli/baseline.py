"""Train a classic recogniser: template matching (dtw) or hidden Markov models (hmm)."""

import logging
import os
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from e2e.cli.config_flags import ConfigFlags
from e2e.cli.parser import Parser
from e2e.data.manifest import read_manifest
from lm.support.errors import InputError, nearest

log = logging.getLogger(__name__)

_KINDS = ("dtw", "hmm")


def main(argv: Sequence[str]) -> None:
    kind = argv[0] if argv else ""
    if kind not in _KINDS:
        if kind and not kind.startswith("-"):
            raise InputError(f"{kind} is not a baseline.{nearest(kind, _KINDS)} Choose dtw or hmm.")
        parser = Parser("baseline", f"{__doc__} See e2e baseline dtw --help for the options.")
        parser.add_argument("kind", choices=_KINDS)
        parser.parse([argument for argument in argv if argument in ("-h", "--help")])

    package = import_module(f"e2e.baselines.{kind}")
    flags = ConfigFlags[Any](getattr(package, f"{kind.title()}Config"))
    args = _parser(kind, flags).parse(argv[1:])
    config = flags.build(args)
    _check_output(args.out, args.force)
    utterances = read_manifest(_manifest(args.data))

    started = time.monotonic()
    if kind == "hmm":
        recognizer = package.train_hmm(utterances, args.lexicon, config)
    else:
        recognizer = package.train_dtw(utterances, config, args.lexicon)
    recognizer.save(args.out)
    log.info("Trained in %.0f s.", time.monotonic() - started)
    print(args.out)


def _parser(kind: str, flags: ConfigFlags[Any]) -> Parser:
    parser = Parser(f"baseline {kind}", __doc__)
    parser.usage = "%(prog)s --data DATA --out MODEL [options]"
    parser.add_argument("--data", type=Path, required=True, help="a folder from e2e prepare, or one manifest")
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--lexicon", type=Path, metavar="FILE", help="pronunciations, as in CMUdict")
    parser.add_argument("--force", action="store_true", help="replace MODEL if it exists")
    flags.add_to(parser)
    return parser


def _check_output(out: Path, force: bool) -> None:
    """Before training, so that none is wasted."""
    if out.is_dir():
        raise InputError(f"{out}: is a folder. Name a file to write, such as {out / 'model.e2e'}.")
    if out.exists() and not force:
        raise InputError(f"{out}: already exists. Add --force to replace it.")
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{out}: cannot be written, because {folder} is not a folder that you may write to.")


def _manifest(data: Path) -> Path:
    if not data.is_dir():
        return data
    if not (data / "train.jsonl").is_file():
        raise InputError(f"{data}: holds no train.jsonl. Make one with: e2e prepare {data} --out DATA")
    return data / "train.jsonl"
