"""Reduce the noise and the reverberation in a recording, or combine its microphones with a beamformer."""

from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.transcript_flags import add_track_flag
from e2e.outputs import kinds

_METHODS_HELP = (
    "spectral-subtraction or wiener against steady noise, wpe against reverberation, and the beamformers "
    "delay-and-sum or mvdr for several microphones. Commas chain them, as in wpe,mvdr"
)


def main(argv: Sequence[str]) -> None:
    parser = Parser("enhance", __doc__)
    parser.add_argument(
        "audio",
        metavar="AUDIO",
        type=Path,
        nargs="+",
        help="a recording, or for a beamformer a file from each microphone, all of which start together",
    )
    parser.add_argument("--method", required=True, metavar="NAME", help=_METHODS_HELP)
    parser.add_output(
        "--out", kinds.MEDIA, type=Path, required=True, metavar="FILE", help="the .wav or .flac file to write"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace a recording that this command did not write"
    )
    add_track_flag(parser)
    args = parser.parse(argv)

    from e2e.enhancement.files import enhance_file

    print(enhance_file(args.audio, args.method, args.out, args.audio_track, args.overwrite))


def add_enhance_flag(parser: Parser) -> None:
    """Add the flag with which a command that recognises enhances its audio first."""
    parser.add_argument("--enhance", metavar="NAME", help=f"clean the audio first: {_METHODS_HELP}")
