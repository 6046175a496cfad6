"""Cutting recordings that are too long to train on into clips, by aligning them with their transcripts."""

import logging
from dataclasses import replace

from e2e.audio.reading import stream_audio
from e2e.audio.recording import Recording
from e2e.data.manifest import Utterance
from e2e.evaluation.progress import ProgressLogger, format_duration
from e2e.pipeline.context import RunContext
from e2e.pipeline.profile import total_seconds
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.search.settings import SearchSettings
from e2e.training.finetuning import set_language
from e2e.transcription.forced_alignment import align_text
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_MAX_TRAINING_CLIP_SECONDS = 40
_NEGLIGIBLE_SHARE = 0.1  # of the audio


def max_clip_seconds(model: TorchRecognizer) -> float:
    """Return the length of the longest clip that a model is trained and tuned on."""
    return min(model.longest_seconds, _MAX_TRAINING_CLIP_SECONDS)


def cut_long_recordings(context: RunContext, utterances: list[Utterance]) -> list[Utterance]:
    """Replace each utterance that is too long by its segments, as the starting model aligns them.

    A few clips that are only a little too long stay as they are, since a published test set may have some.
    """
    model = context.start_model()
    too_long = [each for each in utterances if (each.duration or 0) > max_clip_seconds(model)]
    if total_seconds(too_long) < _NEGLIGIBLE_SHARE * total_seconds(utterances):
        too_long = [each for each in too_long if (each.duration or 0) > _MAX_TRAINING_CLIP_SECONDS]
    if not (too_long and model.heads):
        return utterances
    log.info(
        f"Aligning long recordings with their transcripts, to cut them into clips: {len(too_long):,}, with "
        f"{format_duration(total_seconds(too_long))} of audio."
    )
    language = context.request.language
    set_language(model, language, utterances)
    settings = SearchSettings("greedy", language=model.language or language).with_runtime(context.runtime)
    transcriber = Transcriber(model, settings)
    progress = ProgressLogger()
    clips: dict[Utterance, list[Utterance]] = {}
    for whole in too_long:
        try:
            clips[whole] = _cut(transcriber, whole)
        except InputError as error:
            if not context.request.skip_bad:
                raise InputError(f"{error} Mend it, or leave it out with --skip-bad.") from error
            log.warning(f"{error} It is left out.")
            clips[whole] = []
        progress(f"Aligned {len(clips):,} of {len(too_long):,} recordings.")
    cut = [clip for own in clips.values() for clip in own]
    if not cut and len(too_long) == len(utterances):
        raise InputError("No part of these recordings fits its transcript. Check that they belong together.")
    log.info(f"They gave {len(cut):,} clips, with {format_duration(total_seconds(cut))} of audio.")
    return [clip for each in utterances for clip in clips.get(each, [each])]


def _cut(transcriber: Transcriber, whole: Utterance) -> list[Utterance]:
    recording = Recording(
        whole.id, lambda rate: stream_audio(whole.audio, rate, whole.offset, whole.duration, whole.channel)
    )
    clips = []
    for number, segment in enumerate(align_text(transcriber, recording, whole.text).segments, 1):
        start, end = segment.span
        if segment.confidence:  # it is 0 where the words could not be aligned
            clip = replace(whole, offset=round(whole.offset + start, 3), duration=round(end - start, 3))
            clips.append(replace(clip, id=f"{whole.id}#{number:04}", text=segment.text))
    return clips
