"""Training on a device that is not the CPU gives what the CPU gives."""

import json
import math
import pickle
from contextlib import nullcontext

import pytest
import torch
from pytorch_lightning import Callback

import e2e
from e2e.models.heads.ctc_loss import ctc_loss
from tests import pretrained, tiny
from tests.simulated_device import largest_tensor, run_command
from tests.tones import write_corpus
from tests.training.plugins import option

# Each device draws other random numbers, so a comparison switches off all that needs them.
NO_AUGMENTATION = [
    f"--model.augmentation.{name}=0" for name in ("tempo", "warp", "noise", "band_masks", "time_masks")
]
NO_DROPOUT = ["--model.encoder.dropout=0"]
TWO_STEPS = ["--trainer.max_steps=2", "--trainer.val_check_interval=2", "--trainer.logger=false"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A few batches of 4 s."""
    return write_corpus(tmp_path_factory.mktemp("corpus"), train=12, dev=2, test=2, most_words=2)


@pytest.fixture
def simulated(device):
    if not device.is_simulated:
        pytest.skip("needs a device whose memory can be limited")
    return device


def from_scratch(data, run, *more, decoder=None):
    recipe = tiny.recipe(run.with_suffix(".yaml"), decoder, epochs=2)
    return tiny.fit_arguments(recipe, data, run, "--data.batch_seconds=4", *more)


def adapting(recipe, model, data, run, *more):
    flags = f"--model.init_from={model}", "--model.adaptation.language=en", "--data.speeds=[1]"
    return tiny.fit_arguments(f"adapt/{recipe}", data, run, *flags, "--data.batch_seconds=4", *more)


def history(run):
    return json.loads((run / "history.json").read_text())["rows"]


def succeeds(result):
    assert result.status == 0, result.err
    return result


def assert_trains_as_on_the_cpu(device, cli, arguments, folder, metrics=("train_loss", "dev_loss")):
    """`arguments` returns the command for a run folder."""
    there = succeeds(device.command("--debug", *arguments(folder / "there"), "--precision=float32"))
    assert f"Training on {device.name}" in there.err.splitlines()[0]
    succeeds(cli(*arguments(folder / "here"), "--device=cpu", "--precision=float32"))
    for name in metrics:
        expected = history(folder / "here")[-1][name]
        assert history(folder / "there")[-1][name] == pytest.approx(expected, rel=0.01)


def test_parakeets_transducer(device, data, tmp_path):
    start = pretrained.parakeet(tmp_path / "start")
    there = adapting(
        "all", start, data, tmp_path / "there", *TWO_STEPS, "--model.gradient_checkpointing=true"
    )
    succeeds(device.command("--debug", *there, "--precision=float32"))
    assert math.isfinite(history(tmp_path / "there")[-1]["dev_loss"])


@pytest.mark.parametrize("decoder", [None, "TransformerDecoder", "Speller", "Transducer"])
def test_each_head(device, cli, data, tmp_path, decoder):
    flags = [*TWO_STEPS, *NO_AUGMENTATION, *NO_DROPOUT, *(["--model.decoder.dropout=0"] if decoder else [])]
    assert_trains_as_on_the_cpu(
        device, cli, lambda run: from_scratch(data, run, *flags, decoder=decoder), tmp_path
    )
    assert e2e.load(tmp_path / "there" / "model.e2e", device="cpu").heads


@pytest.mark.parametrize("recipe", ["all", "lora", "decoder"])
def test_adapting_whisper(device, cli, random_whisper, data, tmp_path, recipe):
    flags = *TWO_STEPS, *NO_AUGMENTATION, "--model.adaptation.keep=0.3", "--model.gradient_checkpointing=true"
    assert_trains_as_on_the_cpu(
        device, cli, lambda run: adapting(recipe, random_whisper, data, run, *flags), tmp_path
    )


@pytest.mark.parametrize(("recipe", "precision"), [("all", "float16"), ("head", "auto")])
def test_adapting_wav2vec2(device, random_wav2vec2, data, tmp_path, recipe, precision):
    flags = *TWO_STEPS, "--trainer.check_val_every_n_epoch=1", f"--precision={precision}"
    succeeds(device.command("--debug", *adapting(recipe, random_wav2vec2, data, tmp_path, *flags)))
    assert math.isfinite(history(tmp_path)[-1]["dev_loss"])


@pytest.mark.parametrize("kind", ["lstm", "transformer"])
def test_the_neural_lms(device, cli, toy_hybrid, tmp_path, kind):
    (tmp_path / "text").write_text("bad cab\nace bed dab\n" * 20)

    def arguments(run):
        return [
            *("lm", "fit", "--config", f"lm/{kind}", "--data.text", tmp_path / "text"),
            *("--data.tokenizer", toy_hybrid, "--trainer.default_root_dir", run, "--data.batch_tokens=100"),
            *("--model.network.width=16", "--model.network.dropout=0", *TWO_STEPS),
        ]

    assert_trains_as_on_the_cpu(device, cli, arguments, tmp_path, ("train_loss", "dev_perplexity"))


@pytest.mark.parametrize(
    ("encoder", "announcement"), [("tdnnf", "Training"), ("conformer", "Training the network")]
)
def test_the_hybrid_hmms_network(device, data, tmp_path, encoder, announcement):
    flags = (
        "--system=hybrid",
        f"--network.encoder={encoder}",
        "--iterations=2",
        "--network.width=8",
        "--network.blocks=1",
        "--network.epochs=2",
    )
    done = succeeds(device.command("baseline", "hmm", "--data", data, "--out", tmp_path / "hmm.e2e", *flags))
    assert f"{announcement} on {device.name}" in done.err
    model = e2e.load(tmp_path / "hmm.e2e").model
    log_priors = model.log_priors if encoder == "tdnnf" else model.network.log_priors
    assert torch.as_tensor(log_priors).exp().sum() == pytest.approx(1)


def ctc_loss_and_gradient(name):
    log_probs = torch.full((1, 2, 2), 0.5).log().to(name).requires_grad_()
    loss = ctc_loss(log_probs.log_softmax(-1), *(torch.tensor(each).to(name) for each in ([2], [[1]], [1])))
    loss.sum().backward()
    return loss.device.type, loss.exp().item(), log_probs.grad.flatten().tolist()


def test_the_ctc_loss(device):
    place, inverse_probability, gradient = device.run(ctc_loss_and_gradient, device.name)
    assert device.name.startswith(place)
    # Three of the four paths spell the token, and at each frame two of those three have it.
    assert inverse_probability == pytest.approx(4 / 3, rel=1e-4)
    assert gradient == pytest.approx([1 / 2 - 1 / 3, 1 / 2 - 2 / 3] * 2, abs=1e-4)


class PickleDatasets(Callback):
    """Sends the datasets through pickle, as a spawned worker gets them, and compares a batch."""

    def on_train_start(self, trainer, module):
        loader = trainer.train_dataloader
        plan = next(iter(loader.sampler))
        copied = pickle.loads(pickle.dumps(loader.dataset))[plan]
        torch.testing.assert_close(copied[2:], loader.dataset[plan][2:])
        pickle.dumps(trainer.val_dataloaders.dataset)


def test_an_hmm_teacher_and_augmentation_in_bfloat16(device, data, tmp_path):
    flags = [
        *("--data.hmm=auto", "--model.augmentation.recut=1", "--model.objective.scheduled_sampling=0.5"),
        *(f"--model.augmentation.background={data / 'audio'}", "--model.objective.guided_attention=1"),
        *("--trainer.precision=bf16-mixed", f"--trainer.callbacks+={__name__}.PickleDatasets", *TWO_STEPS),
    ]
    run = tmp_path / "run"
    done = succeeds(device.command("--debug", *from_scratch(data, run, *flags, decoder="TransformerDecoder")))
    assert "in bfloat16" in done.err
    assert math.isfinite(history(run)[-1]["dev_loss"])


def test_a_run_moves_between_devices(device, cli, data, tmp_path):
    flags = *NO_AUGMENTATION, *NO_DROPOUT, "--checkpoint_seconds=0", "--precision=float32"
    moved = from_scratch(data, tmp_path / "moved", *flags)
    assert "as planned" in device.command(*moved, *option("Crash", step=1)).err
    assert "as planned" in cli(*moved, "--device=cpu", *option("Crash", step=4)).err
    assert "Going on from" in succeeds(device.command("--debug", *moved)).err
    succeeds(cli(*from_scratch(data, tmp_path / "unbroken", *flags), "--device=cpu"))
    for row, expected in zip(history(tmp_path / "moved"), history(tmp_path / "unbroken"), strict=True):
        assert row["step"] == expected["step"]
        assert row["dev_loss"] == pytest.approx(expected["dev_loss"], rel=0.01)
    validated = succeeds(device.command("validate", *moved[1:]))
    assert json.loads(validated.out)["dev_loss"] == pytest.approx(expected["dev_loss"], rel=0.01)


def command_within(size_bytes, *arguments):
    with largest_tensor(size_bytes) if size_bytes else nullcontext():
        return run_command(*arguments)


def test_out_of_memory_splits_the_batch_and_keeps_its_gradient(simulated, data, tmp_path):
    flags = *NO_AUGMENTATION, *NO_DROPOUT, "--trainer.max_steps=1", "--trainer.accumulate_grad_batches=2"
    results = {}
    for name, limit in {"whole": None, "split": 1_300_000}.items():
        saving = option("SaveGradient", path=tmp_path / f"{name}.pt")
        arguments = from_scratch(data, tmp_path / name, *flags, *saving, "--data.batch_seconds=9")
        results[name] = succeeds(simulated.run(command_within, limit, "--debug", *arguments))
    assert "Out of memory" in results["split"].err
    assert "Out of memory" not in results["whole"].err
    torch.testing.assert_close(
        *(torch.load(tmp_path / f"{name}.pt") for name in results), atol=1e-4, rtol=1e-3
    )


@pytest.mark.parametrize(("limit", "what"), [(1000, "the model"), (100_000, "training")])
def test_what_cannot_fit_gets_one_message(simulated, data, tmp_path, limit, what):
    arguments = from_scratch(data, tmp_path / "run", "--data.batch_seconds=1", *TWO_STEPS)
    refused = simulated.run(command_within, limit, *arguments)
    assert refused.status == 2
    assert f"not enough memory for {what}" in refused.err and "--device cpu" in refused.err
    succeeds(simulated.run(command_within, limit, *arguments, "--device=cpu"))


def test_e2e_run_from_scratch(device, data, tmp_path):
    recipe = tiny.recipe(tmp_path / "recipe.yaml", epochs=1)
    done = device.command(
        "--debug", "run", data, "--out", tmp_path / "run", "--config", recipe, "--no-baselines"
    )
    assert f"Training on {device.name}" in succeeds(done).err
    assert "greedy" in done.out


def test_e2e_run_from_whisper(device, random_whisper, data, tmp_path):
    flags = "--language=en", "--no-baselines", "--time=5m", "--trainer.max_steps=2", "--data.speeds=[1]"
    done = device.command("--debug", "run", data, "--from", random_whisper, "--out", tmp_path, *flags)
    assert f"Training on {device.name}" in succeeds(done).err
    assert "adapted" in done.out
