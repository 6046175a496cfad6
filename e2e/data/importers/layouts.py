"""The table of corpus layouts, and what to say of a folder that fits none."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from e2e.data.importers import conversations, listings, published
from e2e.data.importers.corpus import Corpus
from e2e.data.importers.fairseq import read_fairseq
from e2e.data.importers.gigaspeech import read_gigaspeech
from e2e.data.importers.kaldi import read_kaldi
from e2e.data.importers.lhotse import read_lhotse
from e2e.data.importers.manifests import read_json_sidecars, read_manifests
from e2e.data.importers.sidecars import read_sidecars
from e2e.data.importers.tables import read_tables
from e2e.data.importers.timed import read_collective
from e2e.data.importers.tree import Tree, is_audio
from lm.support.errors import InputError, some


@dataclass(frozen=True)
class Layout:
    """`read` gives None for a layout that is not its own.

    `needs` serves the refusal: a file that hints at this layout -> the file that must come with it.
    """

    name: str
    read: Callable[[Tree], Corpus | None]
    needs: Mapping[str, str] = field(default_factory=dict)


def _listed(listing: listings.Listing, needs: Mapping[str, str] | None = None) -> Layout:
    return Layout(listing.name, listing.read, needs or {})


# The first that fits is taken: manifests that somebody made, then publishers' layouts, then loose ones.
LAYOUTS = (
    Layout("GigaSpeech", read_gigaspeech),
    Layout("Lhotse", read_lhotse, {"*recordings*.json*": "*supervisions*.json*"}),
    Layout("JSON manifests", read_manifests, {"audio_[0-9]*.tar": "tarred_audio_manifest.json"}),
    Layout(
        "Kaldi",
        read_kaldi,
        {"wav.scp": "text", "utt2spk": "wav.scp", "feats.scp": "wav.scp", "segments": "wav.scp"},
    ),
    Layout("Sphinx", published.read_sphinx, {"*.fileids": "*.transcription", "*.transcription": "*.fileids"}),
    Layout("fairseq", read_fairseq, {"*.wrd": "*.tsv", "*.ltr": "*.tsv", "dict.ltr.txt": "*.wrd"}),
    _listed(listings.LIBRISPEECH, {"[0-9]*-[0-9]*-[0-9][0-9][0-9][0-9].flac": "*.trans.txt"}),
    _listed(listings.LIBRITTS, {"*.book.tsv": "*.trans.tsv"}),
    _listed(listings.MLS, {"metainfo.txt": "transcripts.txt", "segments.txt": "transcripts.txt"}),
    _listed(listings.AISHELL, {"bac009*.wav": "aishell_transcript*.txt"}),
    _listed(listings.AISHELL_2),
    _listed(listings.AISHELL_3, {"ssb[0-9]*.wav": "content.txt"}),
    _listed(listings.FLEURS),
    _listed(listings.OPENSLR_ASR),
    _listed(listings.OPENSLR_TTS),
    _listed(listings.VOXFORGE, {"prompts-original": "prompts"}),
    _listed(listings.FESTVOX, {"arctic_[ab][0-9]*.wav": "txt.done.data"}),
    _listed(listings.JSUT, {"basic5000_*.wav": "transcript_utf8.txt"}),
    _listed(listings.M_AILABS),
    _listed(listings.BAKER),
    _listed(listings.WAV2LETTER),
    Layout(
        "Switchboard",
        conversations.read_switchboard,
        {"sw0[0-9]*.sph": "*-trans.text", "*-trans.text": "sw*.sph"},
    ),
    Layout(
        "AMI", conversations.read_ami, {"*headset*.wav": "*.words.xml", "*.headset-0.wav": "meetings.xml"}
    ),
    Layout("MuST-C", conversations.read_must_c),
    Layout("TED-LIUM", published.read_tedlium),
    Layout("TIMIT", published.read_timit, {"*.phn": "s[aix][0-9]*.txt"}),
    Layout("THCHS-30", published.read_thchs),
    Layout("VCTK", published.read_vctk, {"p[0-9][0-9][0-9]_[0-9][0-9][0-9]*": "p[0-9]*_[0-9]*.txt"}),
    Layout("VoxPopuli", published.read_voxpopuli, {"*_original.ogg": "asr_*.tsv.gz"}),
    Layout("Speech Commands", published.read_speech_commands),
    Layout("a table", read_tables, {"common_voice_*.mp3": "validated.tsv", "lj[0-9]*.wav": "metadata.csv"}),
    Layout("JSON beside the audio", read_json_sidecars),
    Layout("transcripts beside the audio", read_sidecars),
    Layout("a list of ids and transcripts", listings.read_id_lists),
    Layout("transcripts that name their recordings", read_collective),
    Layout("FSDD", published.read_fsdd),
)


def read_corpus(tree: Tree) -> Corpus:
    for layout in LAYOUTS:
        if corpus := layout.read(tree):
            return corpus
    lines = [f"{tree.file or tree.root}: found {_inventory(tree)}.", *list(tree.unreadable.values())[:10]]
    raise InputError("\n".join([*lines, _advice(tree)]))


def _inventory(tree: Tree) -> str:
    count = len(tree.recordings)
    audio = f"{count:,} audio files but no transcripts that fit them" if count else "no audio files"
    others = [path for path in tree.files if not is_audio(path.name)]
    kinds = Counter(path.suffix.lower() or path.name for path in others)
    named = {path.suffix.lower() or path.name: path.name for path in others}
    listed = (named[kind] if n == 1 else f"{n:,} {kind} files" for kind, n in kinds.most_common())
    if tree.file and others:
        return "no recordings with transcripts"
    return f"{audio}, and {some(listed, 8)}" if others else audio


def _advice(tree: Tree) -> str:
    names = {Path(path.name.lower()) for path in tree.around}
    for layout in LAYOUTS:
        for hint, needed in layout.needs.items():
            found = min((name for name in names if name.match(hint)), default=None)
            if found and not any(name.match(needed) for name in names):
                return f"The nearest layout is {layout.name}: there is {found}, but `{needed}` is missing."
    if not tree.audio:
        return "Name the folder that holds both the recordings and their transcripts."
    return (
        "Put a .txt, .lab, .srt or .vtt beside each recording, or list them in a table with the columns "
        "`path` and `text`. `e2e prepare --help` names more layouts."
    )
