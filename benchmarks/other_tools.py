"""An adapted Whisper here without an LM, beside its export in transformers' pipeline and in faster-whisper.

    python -m benchmarks.other_tools RUN EXPORT

All search with a beam of 5, and otherwise with their defaults. The long recording joins the same test clips.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

import e2e
from e2e.audio.reading import read_audio
from e2e.data.manifest import read_manifest

RATE = 16000
PAUSE = np.zeros(RATE // 2, np.float32)


def ours(args):
    model = e2e.load(args.run / "model.e2e")
    return lambda samples: model.transcribe(samples, RATE).text


def in_transformers(args):
    from transformers import pipeline

    recognize = pipeline("automatic-speech-recognition", str(args.export), device="cpu")
    return lambda samples: recognize(samples, return_timestamps=len(samples) > 30 * RATE or None)["text"]


def in_faster_whisper(args):
    from ctranslate2.converters import TransformersConverter
    from faster_whisper import WhisperModel

    language = json.loads((args.export / "generation_config.json").read_text()).get("language")
    with tempfile.TemporaryDirectory() as folder:
        TransformersConverter(str(args.export), copy_files=["tokenizer.json"]).convert(folder, force=True)
        model = WhisperModel(folder, "cpu", compute_type="int8", cpu_threads=2)
    return lambda samples: "".join(each.text for each in model.transcribe(samples, language=language)[0])


def main():
    tools = {"e2e": ours, "transformers": in_transformers, "faster-whisper": in_faster_whisper}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("export", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take every Nth test clip")
    parser.add_argument("--tools", nargs="+", choices=tools, default=list(tools))
    args = parser.parse_args()
    clips = read_manifest(args.run / "data" / "test.jsonl")[:: args.every]
    audio = [read_audio(each.audio, RATE, each.offset, each.duration) for each in clips]
    texts = [each.text for each in clips]
    long = np.concatenate([part for samples in audio for part in (samples, PAUSE)])
    language = e2e.load(args.run / "model.e2e").language
    print(f"{len(clips)} clips, {sum(len(text.split()) for text in texts)} words, {len(long) / RATE:.0f} s")
    for name in args.tools:
        recognize = tools[name](args)
        on_clips = e2e.score(texts, list(map(recognize, audio)), language=language).wer
        on_long = e2e.score([" ".join(texts)], [recognize(long)], language=language).wer
        print(f"{name:15} clips {on_clips:.2%}   long recording {on_long:.2%}", flush=True)


if __name__ == "__main__":
    main()
