"""Write a model as ONNX graphs, with its n-gram and its settings: a MODEL that needs no torch."""

import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import e2e
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.recognizers.base import Recognizer

log = logging.getLogger(__name__)


def main(argv: Sequence[str]) -> None:
    parser = Parser("export", __doc__)
    add_model_argument(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="FOLDER", help="new, or an earlier export")
    parser.add_argument(
        "--int8", action="store_true", help="8-bit weights: smaller, and faster if the model is large"
    )
    add_search_flags(parser)
    args = parser.parse(argv)

    from e2e.exporting.folder import export
    from e2e.recognizers.runs import locate, locate_network

    name = args.model
    if network := locate_network(name, args.config):
        log.warning(f"{name}: stands for {locate(name)[0]}, which is not exported. Exporting {network[0]}.")
        args.model, args.config = network
    original = open_recognizer(args)
    try:
        error = export(original, args.out, args.int8)
    except InputError as refusal:
        raise InputError(f"{name}: {refusal}") from refusal
    size = sum(file.stat().st_size for file in args.out.rglob("*") if file.is_file())
    print(
        f"Wrote {args.out}, {size / 1e6:,.1f} MB. Its outputs differ by {100 * error:.2g}% of their spread."
    )
    if (dev := Path(name, "data", "dev.jsonl")).is_file():
        _compare(original, e2e.load(args.out), dev)


def _compare(original: "Recognizer", exported: "Recognizer", dev: Path) -> None:
    from e2e.evaluation.harness import evaluate

    try:
        with tempfile.TemporaryDirectory() as scratch:
            before, after = (evaluate(each, dev, scratch).result for each in (original, exported))
    except InputError as error:
        log.warning(f"{error} So the export was not scored on dev.")
        return
    for rate in ("wer", "cer"):
        print(f"Dev {rate.upper()} {before[rate]:.2%} before, {after[rate]:.2%} after.")
