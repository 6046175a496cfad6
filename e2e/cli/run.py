"""Prepare a corpus, train or adapt a model, build a language model, tune, test and report.

After a stop, the same command resumes. Options of e2e fit, such as --trainer.max_epochs 10 or
--seed_everything 1, are passed on to training.
"""

import argparse
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.prepare import add_text_flags
from e2e.runtime import AUTO, PRECISIONS
from e2e.training.durations import parse_duration
from e2e.training.stopping import exit_on_sigterm
from lm.support.errors import InputError

_FIT_OPTION = re.compile(
    r"--((trainer|model|data)\.|seed_everything|checkpoint_seconds|auto_precision|schedule)"
)


def main(argv: Sequence[str]) -> None:
    parser = Parser("run", __doc__)
    parser.add_argument(
        "source", type=Path, nargs="+", metavar="SOURCE", help="any corpus that e2e prepare reads"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="RUN", help="the folder for all results")
    args = parse_run_flags(parser, argv)
    run_and_print(args.source, args)


def parse_run_flags(parser: Parser, argv: Sequence[str]) -> argparse.Namespace:
    """Add the flags that e2e run and e2e demo share, and parse. The options of e2e fit become `overrides`."""
    add = parser.add_argument
    add(
        "--config", metavar="RECIPE", help="a training recipe's file or name; by default one to suit the data"
    )
    add("--from", dest="start", metavar="MODEL", help="adapt this model, such as openai/whisper-base")
    add("--language", metavar="CODE", help="the spoken language, such as fr; Whisper can detect it")
    add("--keep-punctuation", action="store_true", help="learn the transcripts' capitals and punctuation too")
    add("--lm-text", type=Path, metavar="FILE", help="more text for the language model")
    add("--unlabeled", type=Path, metavar="FOLDER", help="recordings without transcripts, to learn from too")
    add("--teacher", metavar="MODEL", help="distil this model, which transcribes --unlabeled, into a new one")
    add("--lexicon", type=Path, metavar="FILE", help="pronunciations for the HMM and DTW baselines")
    add("--time", type=_time_limit, metavar="30m", help="the time limit of the whole run: 90s, 30m, 1h30m")
    add("--metric", choices=("wer", "cer"), help="choose by word or character errors; by default what suits")
    add("--device", default=AUTO, metavar="auto|cpu|cuda[:N]|mps", help="where every network runs")
    add(
        "--precision", default=AUTO, choices=PRECISIONS, help="auto takes the fastest that keeps the accuracy"
    )
    add_text_flags(parser)
    add("--streaming", action="store_true", help="train a streaming model, for live recognition")
    add("--no-baselines", action="store_true", help="do not train the HMM and DTW baselines")
    add(
        "--skip-bad", action="store_true", help="leave out bad recordings and transcripts instead of stopping"
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace a model trained on other data or with other settings",
    )
    own_arguments, overrides = _split_off_fit_options(argv)
    parser.set_defaults(overrides=overrides)
    return parser.parse(own_arguments)


def run_and_print(source: Path | Sequence[Path], args: argparse.Namespace) -> None:
    from e2e.pipeline.api import run

    with exit_on_sigterm():
        result = run(
            source,
            args.out,
            start=args.start,
            time=args.time,
            language=args.language,
            recipe=args.config,
            overrides=args.overrides,
            lm_text=args.lm_text,
            lexicon=args.lexicon,
            keep_punctuation=args.keep_punctuation,
            streaming=args.streaming,
            baselines=not args.no_baselines,
            skip_bad=args.skip_bad,
            overwrite=args.overwrite,
            device=args.device,
            precision=args.precision,
            metric=args.metric,
            tier=args.tier,
            text=args.text,
            letters=args.letters,
            unlabeled=args.unlabeled,
            teacher=args.teacher,
        )
    folder = str(result.folder)
    command = ["e2e", "stream", folder] if args.streaming else ["e2e", "transcribe", folder, "AUDIO"]
    print(f"{result}\n")
    print(f"Report:   {result.report}")
    print(f"Best:     {result.best.model} --config {result.best.config}")
    print(f"Use it:   {shlex.join(command)}")


def _split_off_fit_options(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return this command's own arguments, and the options of e2e fit, each as ``--key=value``."""
    own_arguments = []
    fit_options = []
    arguments = iter(argv)
    for argument in arguments:
        if not _FIT_OPTION.match(argument):
            own_arguments.append(argument)
        elif "=" in argument:
            fit_options.append(argument)
        else:
            fit_options.append(f"{argument}={next(arguments, '')}")
    return own_arguments, fit_options


def _time_limit(text: str) -> float:
    try:
        return parse_duration(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error
