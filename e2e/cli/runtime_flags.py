"""The flags that say where a network runs, for commands that take no search flags."""

import argparse

from e2e.runtime import AUTO, PRECISIONS


def add_runtime_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default=AUTO, help="auto, cpu, cuda, cuda:N or mps (default: auto)")
    parser.add_argument(
        "--precision", default=AUTO, choices=PRECISIONS, help="of a network that is not being trained"
    )
