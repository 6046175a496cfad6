"""Prepare a corpus, train or adapt, build an LM, tune and report. Run it again to go on after a stop.

Options of e2e fit, such as --trainer.max_epochs 10 or --seed_everything 1, are passed on.
"""

import argparse
import re
import shlex
import textwrap
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from e2e.cli.parser import Parser
from lm.support.errors import InputError

_FIT_OPTION = re.compile(
    r"--((trainer|model|data)\.|seed_everything|checkpoint_seconds|auto_precision|schedule)"
)
_AS_WRITTEN = ["--model.normalizer.lowercase=false", "--model.normalizer.strip_punctuation=false"]
_UNITS = {"h": 3600, "m": 60, "s": 1}


def main(argv: Sequence[str]) -> None:
    parser = Parser("run", __doc__)
    parser.add_argument("source", type=Path, metavar="SOURCE", help="anything that e2e prepare reads")
    parser.add_argument("--out", type=Path, required=True, metavar="RUN", help="the folder for all results")
    args = parse_run_flags(parser, argv)
    execute(args.source, args)


def parse_run_flags(parser: Parser, argv: Sequence[str]) -> argparse.Namespace:
    parser.add_argument(
        "--config", metavar="RECIPE", help="a file or a name; by default one to suit the data"
    )
    parser.add_argument(
        "--from", dest="start", metavar="MODEL", help="adapt this model, such as openai/whisper-base"
    )
    parser.add_argument("--language", metavar="CODE", help="the speech's, such as fr; Whisper can detect it")
    parser.add_argument(
        "--keep-punctuation", action="store_true", help="learn the transcripts' capitals and punctuation too"
    )
    parser.add_argument("--lm-text", type=Path, metavar="FILE", help="more text for the language model")
    parser.add_argument("--lexicon", type=Path, metavar="FILE", help="pronunciations for the HMM and DTW")
    parser.add_argument("--time", type=_seconds, metavar="30m", help="of the whole run: 90s, 30m, 1h30m")
    parser.add_argument("--streaming", action="store_true", help="train a model that can recognise live")
    parser.add_argument("--no-baselines", action="store_true", help="leave out the HMM and DTW")
    parser.add_argument("--skip-bad", action="store_true", help="leave bad items out instead of stopping")
    parser.add_argument("--overwrite", action="store_true", help="replace a model of other data or settings")
    own, for_fit, arguments = [], [], iter(argv)
    for argument in arguments:
        if _FIT_OPTION.match(argument):
            for_fit.append(argument if "=" in argument else f"{argument}={next(arguments, '')}")
        else:
            own.append(argument)
    parser.set_defaults(fit_arguments=for_fit)
    return parser.parse(own)


def execute(source: Path, args: argparse.Namespace) -> None:
    if args.start and args.streaming:
        raise InputError(
            "--streaming trains from scratch, so it does not go with --from. An adapted model still works in "
            "e2e stream, an utterance at a time."
        )
    request: dict[str, Any] = {
        "recipe": args.config,
        "lm_text": args.lm_text,
        "lexicon": args.lexicon,
        "seconds": args.time,
        "baselines": not args.no_baselines,
        "skip_bad": args.skip_bad,
        "overwrite": args.overwrite,
        "fit_arguments": [*_AS_WRITTEN * args.keep_punctuation, *args.fit_arguments],
        "language": args.language,
        "began": time.monotonic(),
    }
    if args.start:
        from e2e.pipeline.adapting import AdaptingRun

        standings, best, remark = AdaptingRun(source, args.out, **request, start=args.start).execute()
    else:
        from e2e.pipeline.run import Run

        standings, best, remark = Run(source, args.out, **request, streaming=args.streaming).execute()
    print(f"{standings}\n{remark}".rstrip())
    print(f"\n{textwrap.fill(standings.conclusion, 110)}\n")
    print(f"Report:   {args.out / 'report.html'}")
    print(f"Best:     {best.model} --config {best.config}")
    command = ["stream", args.out] if args.streaming else ["transcribe", args.out, "AUDIO"]
    print(f"Use it:   e2e {shlex.join(map(str, command))}")


def _seconds(text: str) -> int:
    if re.fullmatch(r"(\d+(\.\d+)?[hms])+", text):
        total = sum(float(number) * _UNITS[unit] for number, unit in re.findall(r"([\d.]+)([hms])", text))
        if total >= 1:
            return round(total)
    raise argparse.ArgumentTypeError(f"{text!r} is not a length of time such as 90s, 30m or 1h30m.")
