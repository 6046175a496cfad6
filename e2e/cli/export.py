"""Write a model as ONNX graphs that need no torch, or as a folder for transformers and faster-whisper."""

from collections.abc import Sequence
from pathlib import Path

import e2e
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, typed_settings


def main(argv: Sequence[str]) -> None:
    parser = Parser("export", __doc__)
    add_model_argument(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="FOLDER", help="new, or an earlier export")
    parser.add_argument("--format", choices=("onnx", "transformers"), default="onnx", help="default: onnx")
    parser.add_argument(
        "--time",
        metavar="4m",
        help="for transformers: how long an adapted Whisper learns the padding to 30 s",
    )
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
        format=args.format,
        int8=args.int8,
        time=args.time,
        config=args.config,
        overwrite=args.overwrite,
        **typed_settings(args),
    )
    wrote = f"Wrote {result.folder}, {result.size_bytes / 1e6:,.1f} MB."
    if args.format == "onnx":
        error = f"{100 * result.relative_error:.2g}%"
        print(
            f"{wrote} Its outputs differ from the original's by at most {error} of their standard deviation."
        )
    else:
        print(f"{wrote} Its model card is README.md.")
    if result.left_behind:
        print(f"transformers has no place for these, so they stay behind: {', '.join(result.left_behind)}.")
    if (before := result.dev_before) and (without := result.dev_without):
        print(f"Without them, the dev WER here goes from {before.wer:.2%} to {without.wer:.2%}.")
    if (before := result.dev_before) and (after := result.dev_after):
        print(f"Dev WER {before.wer:.2%} before, {after.wer:.2%} after.")
        print(f"Dev CER {before.cer:.2%} before, {after.cer:.2%} after.")
