import pytest

import e2e
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from e2e.training.speech_checkpoints import checkpoint_config, recognizer_from_checkpoint
from tests import tiny


def through_a_model_file(recognizer, folder, cli):
    recognizer.save(folder / "model.e2e")
    return e2e.load(folder / "model.e2e")


def through_a_checkpoint(recognizer, folder, cli):
    return recognizer_from_checkpoint(checkpoint_config(recognizer))


def through_an_export(recognizer, folder, cli):
    recognizer.save(folder / "model.e2e")
    assert cli("export", folder / "model.e2e", "--out", folder / "export").status == 0
    return e2e.load(folder / "export")


@pytest.mark.parametrize("stored", [through_a_model_file, through_a_checkpoint, through_an_export])
@pytest.mark.parametrize("decoder_text", ["ab cd e", "vw xy z"])
def test_each_head_keeps_its_own_vocabulary(stored, decoder_text, tmp_path, cli):
    vocabularies = {"ctc": Tokenizer.train(["ab cd e"]), "decoder": Tokenizer.train([decoder_text])}
    network = tiny.network(decoder="speller", vocabulary=len(vocabularies["ctc"]))
    restored = stored(TorchRecognizer(network, vocabularies, Normalizer()), tmp_path, cli)
    ctc, decoder = (head.vocabulary for head in restored.heads.values())
    assert (ctc.pieces, decoder.pieces) == (vocabularies["ctc"].pieces, vocabularies["decoder"].pieces)
    assert (ctc is decoder) == (decoder_text == "ab cd e")  # a joint search is faster over shared tokens
