"""What people really save, the models that only generate, and the way back to transformers."""

import json
import shutil

import numpy as np
import peft
import pytest
import torch
import transformers as hf

import e2e
from e2e.audio.reading import Clip
from lm.support.errors import InputError
from tests import pretrained, tones

SAMPLES = tones.say("bad ace", np.random.default_rng(0))


def amend(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def weights(folder):
    return e2e.load(folder).network.state_dict()


def test_a_peft_folder_is_merged_with_its_base_unless_whole_weights_lie_beside_it(random_whisper, tmp_path):
    base = hf.WhisperForConditionalGeneration.from_pretrained(random_whisper)
    adapted = peft.get_peft_model(base, peft.LoraConfig(target_modules=["q_proj"], init_lora_weights=False))
    adapted.save_pretrained(tmp_path / "lora")
    whole = shutil.copytree(random_whisper, tmp_path / "whole")
    adapted.merge_and_unload().save_pretrained(whole)
    shutil.copy(tmp_path / "lora" / "adapter_config.json", whole)
    torch.testing.assert_close(weights(tmp_path / "lora"), weights(whole))
    name = "encoder.layers.0.self_attn.q_proj.weight"
    assert not weights(whole)[name].equal(weights(random_whisper)[name])
    amend(tmp_path / "lora" / "adapter_config.json", base_model_name_or_path="/gone/model")
    with pytest.raises(InputError, match="base model, /gone/model, cannot be found"):
        e2e.load(tmp_path / "lora")


@pytest.mark.parametrize("setting", ["french", "<|fr|>", "forced"])
def test_the_language_of_a_generation_config_is_the_default(random_whisper, tmp_path, setting):
    folder = shutil.copytree(random_whisper, tmp_path / "model")
    token = hf.AutoTokenizer.from_pretrained(folder).convert_tokens_to_ids("<|fr|>")
    fields = {"forced_decoder_ids": [[1, token]]} if setting == "forced" else {"language": setting}
    amend(folder / "generation_config.json", **fields)
    e2e.load(folder).save(tmp_path / "model.e2e")
    model = e2e.load(tmp_path / "model.e2e")
    assert model.resolve(model.settings).language == "fr"
    assert model.resolve(model.settings.updated(language="ru")).language == "ru"


def test_whisper_with_128_filters_and_a_shallow_decoder_scores_as_in_transformers(tmp_path):
    folder = pretrained.whisper(tmp_path, num_mel_bins=128, decoder_layers=1)
    amend(folder / "generation_config.json", alignment_heads=[[7, 1]])  # its teacher's
    network, peer = e2e.load(folder).network, hf.WhisperForConditionalGeneration.from_pretrained(folder)
    features = hf.WhisperFeatureExtractor(128, chunk_length=3)(
        SAMPLES, sampling_rate=16000, return_tensors="pt"
    )
    tokens = torch.tensor([[*network.decoder.prompt, 5, 6]])
    memory, _ = network(torch.tensor(SAMPLES)[None], torch.tensor([len(SAMPLES)]))
    ours, _ = network.decoder.forward_tokens(memory, torch.ones(memory.shape[:2], dtype=torch.bool), tokens)
    torch.testing.assert_close(ours, peer(**features, decoder_input_ids=tokens).logits, atol=2e-3, rtol=2e-3)


def test_a_phoneme_model_writes_its_phonemes_apart(tmp_path):
    folder = pretrained.ctc(tmp_path)
    phonemes = {name: number for number, name in enumerate(["n", "aɪ", "s", "<pad>", "tʃ", "t", "<unk>"])}
    (folder / "vocab.json").write_text(json.dumps(phonemes))
    amend(
        folder / "tokenizer_config.json",
        tokenizer_class="Wav2Vec2PhonemeCTCTokenizer",
        word_delimiter_token=None,
        added_tokens_decoder={},
    )
    vocabulary = e2e.load(folder).tokenizer
    assert vocabulary.decode([0, 1, 2, 4]) == "n aɪ s tʃ" and vocabulary.encode("n aɪ s tʃ") == [0, 1, 2, 4]


def test_a_processors_own_lm_gets_a_notice(random_wav2vec2, tmp_path, caplog):
    folder = shutil.copytree(random_wav2vec2, tmp_path / "model")
    (folder / "alphabet.json").write_text("{}")
    e2e.load(folder)
    assert "KenLM model for pyctcdecode, which is not used" in caplog.text


@pytest.mark.parametrize(("kind", "settings"), [("wav2vec2-bert", {"add_adapter": True}), ("sew", {})])
def test_an_encoder_whose_layers_differ_in_frame_rate_is_adapted(kind, settings, tmp_path):
    data = tones.write_corpus(tmp_path / "data", train=4, dev=2, test=0)
    start = pretrained.ctc(tmp_path / "start", kind, **settings)
    overrides = {"model.init_from": str(start), "trainer.max_steps": 1, "data.speeds": [1]}
    e2e.fit("adapt/head", data=data, out=tmp_path / "run", overrides=overrides)
    assert e2e.load(tmp_path / "run" / "model.e2e").network.encoder.taps


def test_omniasr_whose_head_comes_first_loads_with_its_own_blank(tmp_path):
    folder = pretrained.ctc(tmp_path)
    encoder = pretrained._BLOCKS | pretrained._WAVE
    config = hf.AutoConfig.for_model("omniasr_ctc", vocab_size=7, blank_token_id=6, audio_config=encoder)
    (peer := hf.AutoModelForCTC.from_config(config).eval()).save_pretrained(folder)
    model = e2e.load(folder)
    (encoding,) = model.encode([Clip(SAMPLES)])
    inputs = hf.AutoFeatureExtractor.from_pretrained(folder)(
        SAMPLES, sampling_rate=16000, return_tensors="pt"
    )
    expected = peer(inputs.input_values[:, None]).logits[0].log_softmax(-1).detach().numpy()
    assert model.tokenizer.blank == 6
    np.testing.assert_allclose(encoding.outputs["ctc"], expected, atol=1e-3)


def test_an_unknown_error_is_told_as_it_is_and_not_as_damage(random_wav2vec2, monkeypatch):
    def fail(*_):
        raise ZeroDivisionError("no frames")

    monkeypatch.setattr("e2e.families.ctc.loading._subsampling", fail)
    with pytest.raises(InputError, match=r"cannot be used \(ZeroDivisionError: no frames\)"):
        e2e.load(random_wav2vec2)


def test_any_other_model_transcribes_by_generate_and_says_what_it_cannot_do(cli, tmp_path):
    folder = pretrained.moonshine(tmp_path / "model", decoder_hidden_act="gelu")  # which ours does not build
    data = tones.write_corpus(tmp_path / "data", train=12, dev=2, test=2)
    inputs = torch.tensor(SAMPLES)[None]
    tokens = hf.AutoModelForSpeechSeq2Seq.from_pretrained(folder).generate(inputs, max_new_tokens=3)[0]
    expected = hf.AutoTokenizer.from_pretrained(folder).decode(tokens, skip_special_tokens=True).strip()
    (found,) = e2e.load(folder).recognize([Clip(SAMPLES)])
    assert found.words and (found.text.startswith(expected) or expected.startswith(found.text))
    done = cli("evaluate", folder, data / "test.jsonl", "--beam", 2, "--out", tmp_path / "results")
    assert done.status == 0 and "runs through transformers' generate" in done.err
    audio = json.loads((data / "test.jsonl").read_text().splitlines()[0])["audio_filepath"]
    for command, cause in (
        (["transcribe", folder, data / audio, "--hotwords", "ace"], "cannot take --hotwords"),
        (["align", folder, data / audio, "bad ace"], "cannot align a text"),
        (["tune", folder, data / "dev.jsonl", "--out", tmp_path / "tuned.yaml"], "cannot be tuned"),
        (["export", folder, "--out", tmp_path / "export"], "generate-only"),
        (["run", data, "--from", folder, "--out", tmp_path / "run"], "cannot be fine-tuned"),
    ):
        done = cli(*command)
        assert done.status == 2 and cause in done.err, done.err


def test_an_adapted_whisper_goes_back_to_transformers_with_a_card(cli, random_whisper, toy_hybrid, tmp_path):
    start = shutil.copytree(random_whisper, tmp_path / "start")
    (start / "README.md").write_text("---\nlicense: mit\n---\n")
    hf.WhisperFeatureExtractor(chunk_length=3).save_pretrained(start)
    run, out = tmp_path / "run", tmp_path / "export"
    e2e.prepare(tones.write_corpus(tmp_path / "corpus", train=12, dev=2, test=2), run / "data")
    overrides = {"model.init_from": str(start), "model.adaptation.language": "fr", "trainer.max_steps": 2}
    e2e.fit("adapt/joint", data=run / "data", out=run, overrides=overrides | {"data.speeds": [1]})
    done = cli("export", run / "model.e2e", "--format", "transformers", "--out", out)
    assert done.status == 0, done.err
    assert "stay behind: the CTC head" in done.out and "Without them, the dev WER" in done.out
    card = (out / "README.md").read_text()
    assert (
        all(part in card for part in ("license: mit", "12 clips", "| the export |"))
        and str(tmp_path) not in card
    )

    ours, theirs = weights(run / "model.e2e"), weights(out)
    is_same = {
        name.partition(".layers")[0]: ours[name].equal(theirs[name]) for name in theirs if "fc1" in name
    }
    assert is_same == {"encoder": True, "decoder": False}
    recognize = hf.pipeline("automatic-speech-recognition", str(out), device="cpu")
    assert recognize.model.generation_config.language == "fr"
    assert isinstance(recognize(SAMPLES, generate_kwargs={"max_new_tokens": 4})["text"], str)

    (out / "README.md").write_text("my own card")
    assert "was edited" in cli("export", run / "model.e2e", "--format", "transformers", "--out", out).err
    refused = cli("export", toy_hybrid, "--format", "transformers", "--out", tmp_path / "other")
    assert "--format onnx" in refused.err and not (tmp_path / "other").exists()


def test_a_ctc_model_goes_back_to_transformers_unchanged(random_wav2vec2, tmp_path):
    e2e.export(random_wav2vec2, tmp_path / "export", format="transformers")
    models = (hf.AutoModelForCTC.from_pretrained(each) for each in (random_wav2vec2, tmp_path / "export"))
    torch.testing.assert_close(*(model.state_dict() for model in models))
