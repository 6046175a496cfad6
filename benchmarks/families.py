"""A Parakeet or a Moonshine beside transformers: greedy text, WER, and the encoder's speed in the same run.

python -m benchmarks.families nvidia/parakeet-tdt-0.6b-v3 libri/test.jsonl --every 40
"""

import argparse
import time

import torch
import transformers

import e2e
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


@torch.inference_mode()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("manifest")
    parser.add_argument("--every", type=int, default=40)
    args = parser.parse_args()
    utterances = read_manifest(args.manifest)[:: args.every]
    model = e2e.load(args.model, precision="float32", vad="off")
    clips = [read_clip(each, model.sample_rate) for each in utterances]
    config = transformers.AutoConfig.from_pretrained(args.model)
    peer = (
        getattr(transformers, config.architectures[0]).from_pretrained(args.model, dtype=torch.float32).eval()
    )
    processor = transformers.AutoProcessor.from_pretrained(args.model)
    encoder = getattr(peer, "model", peer).encoder
    encoder_started, peer_seconds = [], []
    encoder.register_forward_pre_hook(lambda *_: encoder_started.append(time.perf_counter()))
    encoder.register_forward_hook(lambda *_: peer_seconds.append(time.perf_counter() - encoder_started[-1]))

    def peer_text(clip):
        output = peer.generate(
            **processor(clip.samples, sampling_rate=model.sample_rate, return_tensors="pt")
        )
        return processor.batch_decode(getattr(output, "sequences", output), skip_special_tokens=True)[
            0
        ].strip()

    peer_text(clips[0])  # the first call of each reads the weights from the disk
    model.encode(clips[:1])
    theirs = [peer_text(clip) for clip in clips]
    encoded, our_seconds = timed(lambda: model.encode(clips))
    audio_seconds = sum(len(clip.samples) for clip in clips) / model.sample_rate
    print(f"{len(clips)} clips, {audio_seconds:.0f} s, {torch.get_num_threads()} threads, float32")
    print(f"encoder: {our_seconds:.1f} s against {sum(peer_seconds[1:]):.1f} s in transformers")
    for search in ("greedy", "auto"):
        found, seconds = timed(lambda: model.decode(encoded, model.settings.updated(search=search)))  # noqa: B023
        texts = [each.text for each in found]
        score = e2e.score([each.text for each in utterances], texts, language="en")
        same = sum(a == b for a, b in zip(texts, theirs, strict=True))
        print(f"{search}: WER {score.wer:.2%} in {seconds:.1f} s, the same text as transformers on {same}")


if __name__ == "__main__":
    main()
