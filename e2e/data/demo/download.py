"""Fetching AN4 from Carnegie Mellon's repository."""

import http.client
import logging
import time
import urllib.request
from pathlib import Path

from e2e.data.importers.archive import unpack
from lm.support.errors import InputError

log = logging.getLogger(__name__)

AN4_URL = "https://github.com/cmusphinx/an4/archive/HEAD.tar.gz"
STALL_SECONDS = 10.0
"""The download is given up when the server sends nothing for this long."""
MAX_SECONDS = 600.0
_BLOCK_BYTES = 1 << 20
MAX_BYTES = 500 * 10**6
"""AN4 is 50 minutes of 16-bit audio at 16 kHz: about 100 MB unpacked."""


def is_an4(folder: Path) -> bool:
    """Whether the folder has AN4's layout."""
    return (folder / "etc" / "an4_train.transcription").is_file() and (folder / "wav").is_dir()


def download_an4(url: str, scratch: Path) -> Path:
    """Download and unpack in the new folder `scratch`, and return the corpus's folder there."""
    log.info(f"Downloading AN4 from {url}")
    scratch.mkdir()
    archive = scratch / "an4.tar.gz"
    unpacked = scratch / "unpacked"
    try:
        _fetch(url, archive)
        unpack(archive, unpacked, MAX_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = str(error).removeprefix(f"{archive}: ")
        raise InputError(f"Could not get AN4 from {url}: {reason}") from error
    for folder in (unpacked, *unpacked.iterdir()):
        if is_an4(folder):
            return folder
    raise InputError(f"Could not get AN4 from {url}: the archive holds something else.")


def _fetch(url: str, path: Path) -> None:
    deadline = time.monotonic() + MAX_SECONDS
    with urllib.request.urlopen(url, timeout=STALL_SECONDS) as response, path.open("wb") as file:
        while block := response.read1(_BLOCK_BYTES):
            file.write(block)
            if file.tell() > MAX_BYTES:
                raise InputError(f"it is larger than {MAX_BYTES / 1e6:g} MB.")
            if time.monotonic() > deadline:
                raise InputError(f"it takes longer than {MAX_SECONDS:g} s.")
        if response.length:
            raise InputError("the connection closed before the end.")
