"""The dispatcher: finds the command, and turns bad input into a message and exit status 2."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from e2e.console import show_progress
from lm.support.atomic import remove_orphans
from lm.support.errors import InputError, did_you_mean
from lm.support.textfile import fallback_encoding

# The commands by task, each with its module and its summary.
# A command's module has `main(argv)`, and is imported only when it runs.
COMMANDS_BY_TASK = {
    "recognise": {
        "transcribe": ("transcribe", "turn recordings into text or subtitles, and say who spoke"),
        "stream": ("stream", "recognise live: a microphone, a pipe or a file"),
        "align": ("align", "find the times of a known text's words, by forced alignment"),
        "convert": ("convert", "turn a transcript into another format"),
        "spot": ("spot", "find keywords and phrases in recordings"),
    },
    "make a recogniser": {
        "review": ("review", "draft transcripts, and correct the worst parts in a browser"),
        "run": ("run", "prepare, train or adapt, build an LM, tune, evaluate and report, in one go"),
        "demo": ("demo", "the same on AN4, a small public corpus"),
    },
    "make one step by step": {
        "prepare": ("prepare", "turn a corpus into train, dev and test manifests"),
        "fit": ("lightning", "train a model"),
        "validate": ("lightning", "score a checkpoint on the dev set"),
        "test": ("lightning", "score a checkpoint on the test set"),
        "predict": ("lightning", "print a checkpoint's transcripts of the test set"),
        "lm": ("lm", "build, train and measure language models, and learn word vectors"),
        "baseline": ("baseline", "train a classic DTW or HMM recogniser"),
        "lexicon": ("lexicon", "train a grapheme-to-phoneme model, and pronounce new words"),
        "tune": ("tune", "find the best search weights on a dev set"),
    },
    "measure": {
        "evaluate": ("evaluate", "decode a manifest and score the result"),
        "score": ("score", "score any system's output against references"),
        "compare": ("compare", "test which differences between systems are significant"),
        "combine": ("combine", "combine several systems' outputs by voting (ROVER)"),
    },
    "sort, clean and measure recordings": {
        "classify": ("classify", "learn and give a label for each clip: emotion, language, speaker"),
        "enhance": ("enhance", "reduce noise and reverberation, and combine several microphones"),
        "analyze": ("analyze", "measure pitch, intensity, formants, speaking rate and pauses"),
    },
    "ship": {
        "export": ("export", "write a model as ONNX graphs, or for transformers and faster-whisper"),
        "serve": ("serve", "answer OpenAI's and Vosk's clients, and a browser"),
    },
}
COMMANDS = {name: command for commands in COMMANDS_BY_TASK.values() for name, command in commands.items()}
_LISTING = "\n\n".join(
    "\n".join([f"{task}:", *(f"  {name:<12}{summary}" for name, (_, summary) in commands.items())])
    for task, commands in COMMANDS_BY_TASK.items()
)
USAGE = f"""usage: e2e COMMAND [--help] ...

Train, tune and evaluate speech recognisers. Start with one of:
  e2e transcribe openai/whisper-base AUDIO
  e2e review openai/whisper-base AUDIO --out PROJECT
  e2e run FOLDER --from openai/whisper-base --out RUN
  e2e run FOLDER --out RUN

{_LISTING}

options of every command:
  --encoding NAME   the code page of text files that are not Unicode
  --import MODULE   trust this module to define a model's own encoder, head or family
  --debug           show the traceback of an error"""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # the process ends with the command
        atexit.register(gc.freeze)  # or a last garbage collection would scan torch's objects for a second
    debug = "--debug" in arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")  # whatever the locale's code page
    try:
        with show_progress():
            return _dispatch([argument for argument in arguments if argument != "--debug"])
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if debug:
            raise
        if isinstance(error, ModuleNotFoundError):
            print(f"error: {error}. This needs the full install of e2e-asr: pip install .", file=sys.stderr)
            return 2
        if isinstance(error, InputError | OSError):
            print(f"error: {error}", file=sys.stderr)
            return 2
        print(f"error: {type(error).__name__}: {error}\nAdd --debug to see the traceback.", file=sys.stderr)
        return 1


def _dispatch(arguments: list[str]) -> int:
    encoding = _take_option(arguments, "--encoding")
    while trusted := _take_option(arguments, "--import"):
        _import(trusted)
    if not arguments or arguments[0] in ("-h", "--help"):
        print(USAGE)
        return 0
    if arguments[0] == "--version":
        from importlib.metadata import version

        print(version("e2e-asr"))
        return 0
    name = arguments[0]
    if name not in COMMANDS:
        raise InputError(f"{name} is not a command.{did_you_mean(name, COMMANDS)} See e2e --help.")
    module = COMMANDS[name][0]
    remove_orphans()
    with fallback_encoding(encoding):
        # LightningCLI reads its subcommand itself.
        status = import_module(f"e2e.cli.{module}").main(
            arguments if module == "lightning" else arguments[1:]
        )
    return status or 0


def _take_option(arguments: list[str], flag: str) -> str | None:
    for position, argument in enumerate(arguments):
        if argument.startswith(f"{flag}="):
            return arguments.pop(position).partition("=")[2]
        if argument == flag:
            if position + 1 == len(arguments):
                raise InputError(f"{flag} needs a name. See e2e --help.")
            del arguments[position]
            return arguments.pop(position)
    return None


def _import(module: str) -> None:
    try:
        import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"--import {module}: {error}. Install it, or add its folder to PYTHONPATH."
        ) from error
