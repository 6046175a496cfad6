"""Speech for the demo: AN4 where it can be had, and otherwise a synthetic stand-in."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from e2e.data.demo.download import AN4_URL, download_an4, is_an4
from e2e.data.demo.synthesis import synthesize_corpus
from lm.support.atomic import temporary_folder
from lm.support.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DemoCorpus:
    """The folder of the demo's corpus, and whether its speech is synthetic."""

    path: Path
    synthetic: bool = False


def demo_corpus(
    named: Path | None, cache: Path, download: bool = True, url: str = AN4_URL, minutes: float = 20.0
) -> DemoCorpus:
    """Return the first that is there: `named`, ``$E2E_CORPORA/an4``, AN4 from `url`, or synthetic speech.

    `minutes` is the length of the synthetic speech.
    What is downloaded or synthesised is kept in the folder `cache`.
    """
    if named is not None:
        if not named.exists():
            raise InputError(f"{named}: no such folder. Name one that holds AN4, or none.")
        return DemoCorpus(named)
    corpora = os.environ.get("E2E_CORPORA")
    if corpora and is_an4(Path(corpora, "an4")):
        return DemoCorpus(Path(corpora, "an4").resolve())
    downloaded = cache / "an4"
    if is_an4(downloaded):
        return DemoCorpus(downloaded.resolve())
    if download:
        try:
            return DemoCorpus(_build_atomically(downloaded, lambda folder: download_an4(url, folder)))
        except InputError as error:
            log.warning(str(error))
    synthetic = cache / f"synthetic-{minutes:g}min"
    if not synthetic.is_dir():
        _build_atomically(synthetic, lambda folder: synthesize_corpus(folder, minutes))
    log.warning(
        "AN4 was not found, so the speech is synthetic. Error rates on it say nothing about real speech."
    )
    return DemoCorpus(synthetic.resolve(), synthetic=True)


def _build_atomically(folder: Path, make: Callable[[Path], Path]) -> Path:
    """Let `make` work in a temporary folder, and rename its result, so that `folder` is whole or absent."""
    with temporary_folder(folder.parent) as temporary:
        make(temporary / folder.name).rename(folder)
    return folder.resolve()
