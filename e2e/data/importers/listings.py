"""Text files with a line for each recording: its name, and what is said. A pattern for each publisher."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from e2e.data.importers.cells import are_labels
from e2e.data.importers.columns import names_labels, transcript_in
from e2e.data.importers.corpus import Corpus, Entry
from e2e.data.importers.tree import Tree, audio_stem, is_audio
from e2e.formats import structure_in
from lm.support.errors import InputError, some
from lm.support.textfile import numbered_lines

_PREVIEW = 20


@dataclass(frozen=True)
class Listing:
    """`file` matches the end of a listing's path, and `line` each of its lines, which look like `example`.

    The groups are ``audio`` and ``text``, and in either pattern perhaps ``speaker``; ``id`` if that is not
    the audio's stem. Where every speaker's files have the same names, `home` is how many folders above the
    listing one speaker's files begin. `lists_more` is for publishers who list audio that they left out.
    Lines that match `aside` hold no utterance.
    """

    name: str
    file: str
    line: str
    example: str
    home: int | None = None
    lists_more: bool = False
    clean: Callable[[str], str] = str
    aside: str | None = None

    def read(self, tree: Tree) -> Corpus | None:
        ending = re.compile(f"/(?:{self.file})$", re.IGNORECASE)
        named = [path for path in tree.documents if ending.search(path.as_posix())]
        # The names differ where the lines do not, so a damaged file is still read, and reported.
        return self.read_files(named, tree) if any(self.fits(path, tree) for path in named) else None

    def lines(self, path: Path) -> Iterator[tuple[int, str]]:
        for number, line in numbered_lines(path):
            if (line := line.strip()) and not (self.aside and re.fullmatch(self.aside, line)):
                yield number, line

    def fits(self, path: Path, tree: Tree) -> bool:
        with tree.probing(path):
            matches = [re.fullmatch(self.line, line) for _, line in islice(self.lines(path), _PREVIEW)]
            return 2 * sum(map(bool, matches)) > len(matches)
        return False

    def read_files(self, paths: list[Path], tree: Tree) -> Corpus:
        corpus, pattern = Corpus(self.name), re.compile(self.line)
        absent: list[str] = []
        for path in paths:
            ending = re.search(f"/(?:{self.file})$", path.as_posix(), re.IGNORECASE)
            with corpus.noting():
                for number, line in self.lines(path):
                    with corpus.noting(where := f"{path}:{number}"):
                        if not (match := pattern.fullmatch(line)):
                            raise InputError(f"expected a line like `{self.example}`.")
                        fields = (ending.groupdict() if ending else {}) | match.groupdict()
                        if self.lists_more and audio_stem(fields["audio"]) not in tree.audio:
                            absent.append(fields["audio"])
                        else:
                            corpus.entries.append(self._entry(fields, where, path, tree))
        if absent:
            corpus.notes.append(f"Left out, as they are listed but have no audio: {some(absent)}.")
        return corpus

    def _entry(self, fields: dict[str, str], where: str, path: Path, tree: Tree) -> Entry:
        written, base = fields["audio"], path.parents[self.home or 0]
        audio = Path(tree.find_audio(written, base))
        name = fields.get("id") or (None if "/" in written or "\\" in written else audio.stem)
        if self.home is not None:
            if not audio.is_relative_to(base):
                raise InputError(f"{written}: no such file in {base}.")
            name = f"{base.name}-{audio.stem}"
        text = self.clean(transcript_in(fields["text"] or "", base))
        split = tree.split_of(path) or (
            tree.split_of(audio.parent) if audio.is_relative_to(tree.root) else None
        )
        return Entry(where, str(audio), text, name, fields.get("speaker"), split)


_REST = r"(?:\s+(?P<text>.*))?"
_CELL = r"[^\t]*"

LIBRISPEECH = Listing(
    "LibriSpeech",
    r"[^/]*\.trans\.txt",
    rf"(?P<audio>(?P<speaker>[^-\s]+?(?=-)|[^_\s]+)\S*){_REST}",
    "19-198-0000 WORDS",
)
LIBRITTS = Listing(
    "LibriTTS",
    r"[^/]*\.trans\.tsv",
    rf"(?P<audio>(?P<speaker>\d+)_\w+)\t{_CELL}\t(?P<text>{_CELL})",
    "19_198_000000_000000<tab>as printed<tab>as spoken",
    lists_more=True,
)
MLS = Listing(
    "Multilingual LibriSpeech",
    r"transcripts\.txt",
    rf"(?P<audio>(?P<speaker>\d+)_\d+_\d+){_REST}",
    "4800_10003_000000<tab>words",
)
AISHELL = Listing(
    "AISHELL",
    r"aishell_transcript[^/]*\.txt",
    rf"(?P<audio>\w*(?P<speaker>S\d+)W\d+){_REST}",
    "BAC009S0002W0122 words",
)
AISHELL_2 = Listing(
    "AISHELL-2", r"trans\.txt", rf"(?P<audio>[AIM](?P<speaker>[CDT]\d{{4}})W\d+){_REST}", "IC0001W0001 words"
)
AISHELL_3 = Listing(
    "AISHELL-3",
    r"content\.txt",
    rf"(?P<audio>(?P<speaker>SSB\d{{4}})\d+\.wav){_REST}",
    "SSB00050001.wav 广 guang3 州 zhou1",
    clean=lambda text: "".join(text.split()[::2]),
)
FLEURS = Listing(
    "FLEURS",
    r"(?:train|dev|test)\.tsv",
    rf"\d+\t(?P<audio>{_CELL}\.wav)\t{_CELL}\t(?P<text>{_CELL})\t{_CELL}\t\d+\t[A-Za-z]+",
    "id<tab>file<tab>as printed<tab>normalised<tab>letters<tab>samples<tab>gender",
)
OPENSLR_ASR = Listing(
    "OpenSLR",
    r"utt_spk_text\.tsv",
    rf"(?P<audio>\S+)\t(?P<speaker>\S+)\t(?P<text>{_CELL})",
    "id<tab>speaker<tab>words",
)
OPENSLR_TTS = Listing(
    "OpenSLR",
    r"line_index[^/]*\.[ct]sv",
    r"(?:\w+, )?(?P<audio>(?P<speaker>[a-z]{2,4}_\d+)_\d+)(?:\.wav)?(?:\t+|, )(?P<text>.*)",
    "guf_01234_00012345678<tab>words",
)
VOXFORGE = Listing(
    "VoxForge",
    r"(?:anonymous|(?P<speaker>[^/-]+))[^/]*/etc/PROMPTS",
    rf"(?:\S*/)?(?P<audio>[^/\s]+){_REST}",
    "ann-20100101-abc/mfc/a0001 WORDS",
    home=1,
)
FESTVOX = Listing(
    "CMU Arctic",
    r"(?:cmu_[a-z]+_)?(?P<speaker>[^/]+?)(?:_arctic)?/etc/txt\.done\.data",
    r'\(\s*(?P<audio>[^\s"]+)\s*"(?P<text>.*)"\s*\)',
    '( arctic_a0001 "Words." )',
    home=1,
    clean=lambda text: text.replace('\\"', '"'),
)
JSUT = Listing(
    "JSUT",
    r"(?:(?P<speaker>jvs\d+)/[^/]+/)?transcripts?_utf8\.txt",
    r"(?P<audio>[^:\s]+):(?P<text>.*)",
    "BASIC5000_0001:words",
    home=0,
)
M_AILABS = Listing(
    "M-AILABS",
    r"by_book/(?:(?:fe)?male/(?P<speaker>[^/]+)|mix)/[^/]+/metadata\.csv",
    r"(?P<audio>[^|]+)\|[^|]*\|(?P<text>[^|]*)",
    "id|as printed|as spoken",
    lists_more=True,
)
BAKER = Listing(
    "Baker",
    r"ProsodyLabeling/\d+-\d+\.txt",
    r"(?P<audio>\d{6})\s+(?P<text>.*)",
    "000001<tab>words",
    clean=lambda text: re.sub(r"#\d", "", text),
    aside=r"[A-Za-z].*",  # pinyin
)
WAV2LETTER = Listing(
    "wav2letter",
    r"[^/]*\.lst",
    rf"(?P<id>\S+)\s+(?P<audio>\S+\.\w+)\s+\d[\d.]*{_REST}",
    "id path milliseconds words",
)
_ID_LISTS = tuple(
    Listing("a list of ids and transcripts", "", line, example)
    for line, example in (
        (r'\(\s*(?P<audio>[^\s"]+)\s*"(?P<text>.*)"\s*\)', '( id "words" )'),
        (r"(?P<audio>(?:[A-Za-z]:[\\/])?[^:=\s]+)\s*[:=](?![\\/])\s*(?P<text>.*)", "id: words"),
        (rf"(?P<audio>\S+){_REST}", "id words"),
        (r"(?P<text>.*)\((?P<audio>[^()\s]+)\)", "words (id)"),
    )
)
_ID_LIST_SUFFIXES = ("", ".txt", ".text", ".trans", ".trn", ".lst", ".list", ".data", ".tsv", ".csv")


def read_id_lists(tree: Tree) -> Corpus | None:
    """Lists by any name, told by the recordings that their lines name."""
    candidates = [
        path
        for path in tree.documents
        if path.suffix.lower() in _ID_LIST_SUFFIXES and (tree.file or not names_labels(path))
    ]
    for listing in _ID_LISTS:
        if paths := [path for path in candidates if _lists_speech(listing, path, tree)]:
            corpus = listing.read_files(tree.choose(paths, unread := Corpus("")), tree)
            return replace(corpus, notes=unread.notes + corpus.notes)
    return None


def _lists_speech(listing: Listing, path: Path, tree: Tree) -> bool:
    try:
        lines = [re.fullmatch(listing.line, line) for _, line in islice(listing.lines(path), _PREVIEW)]
    except InputError:
        return False
    rows = [
        (line["audio"].replace("\\", "/").rpartition("/")[2], line["text"] or "") for line in lines if line
    ]
    named = [name for name, _ in rows if audio_stem(name) in tree.audio or is_audio(name)]
    spoken = [text for _, text in rows if any(map(str.isalpha, text)) and not structure_in(text)]
    # Further columns mean a table, of which it is not known which column is the text.
    plain = [text for text in spoken if "\t" not in text and "|" not in text]
    if 2 * len(named) < len(lines) or 2 * len(plain) <= len(lines):
        return False
    if are_labels(text.split()[0] if len(plain) > 1 else text for text in plain):
        tree.unreadable[path] = (
            f"{path}: after the ids come labels, not words alone: {plain[0][:60]!r}. "
            "Make it a table, and head the transcripts `text`."
        )
    return path not in tree.unreadable
