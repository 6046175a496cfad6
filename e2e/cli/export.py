"""Write a model as ONNX graphs, with its n-gram and its settings: a MODEL that needs no torch."""

from collections.abc import Sequence
from pathlib import Path

import e2e
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, typed_settings


def main(argv: Sequence[str]) -> None:
    parser = Parser("export", __doc__)
    add_model_argument(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="FOLDER", help="new, or an earlier export")
    parser.add_argument(
        "--int8", action="store_true", help="8-bit weights: smaller, and faster if the model is large"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="also replace the files of an earlier export that were edited",
    )
    add_search_flags(parser)
    args = parser.parse(argv)
    result = e2e.export(
        args.model,
        args.out,
        int8=args.int8,
        config=args.config,
        overwrite=args.overwrite,
        **typed_settings(args),
    )
    print(
        f"Wrote {result.folder}, {result.size_bytes / 1e6:,.1f} MB. Its outputs differ from the original's "
        f"by at most {100 * result.relative_error:.2g}% of their standard deviation."
    )
    if (before := result.dev_before) and (after := result.dev_after):
        print(f"Dev WER {before.wer:.2%} before, {after.wer:.2%} after.")
        print(f"Dev CER {before.cer:.2%} before, {after.cer:.2%} after.")
