"""Speech for the demo: AN4 where it can be had, and otherwise a synthetic stand-in."""

import logging
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from e2e.data.demo.download import AN4_URL, download_an4, is_an4
from e2e.data.demo.synthesis import synthesize_corpus
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_SHARED = Path("..", "shared", "corpora", "an4")
_CHECKOUT = Path(__file__).parents[3]


@dataclass(frozen=True)
class DemoCorpus:
    path: Path
    synthetic: bool = False


def demo_corpus(
    named: Path | None, cache: Path, download: bool = True, url: str = AN4_URL, minutes: float = 20.0
) -> DemoCorpus:
    """The first there is of: `named`, ../shared/corpora/an4, AN4 from `url`, `minutes` of synthetic speech.

    What is downloaded or synthesised is kept in the folder `cache`.
    """
    if named is not None:
        if not named.exists():
            raise InputError(f"{named}: no such folder. Name one that holds AN4, or none.")
        return DemoCorpus(named)
    downloaded, synthetic = cache / "an4", cache / f"synthetic-{minutes:g}min"
    for folder in (_SHARED, _CHECKOUT / _SHARED, downloaded):
        if is_an4(folder):
            return DemoCorpus(folder.resolve())
    if download:
        try:
            return DemoCorpus(_build(downloaded, lambda folder: download_an4(url, folder)))
        except InputError as error:
            log.warning(str(error))
    if not synthetic.is_dir():
        _build(synthetic, lambda folder: synthesize_corpus(folder, minutes))
    log.warning(
        "AN4 is not at hand, so the speech is synthetic. Error rates on it say nothing about real speech."
    )
    return DemoCorpus(synthetic.resolve(), synthetic=True)


def _build(folder: Path, make: Callable[[Path], Path]) -> Path:
    """Let `make` work in a temporary folder, and rename its result: `folder` is whole or absent."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder.parent) as temporary:
        make(Path(temporary) / folder.name).rename(folder)
    return folder.resolve()
