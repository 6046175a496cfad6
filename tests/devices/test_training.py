"""Training on a device that is not the CPU."""

from tests import tiny


def adapt(recipe, model, data, run, *more):
    flags = "--model.init_from", model, "--model.adaptation.language=en", "--data.speeds=[1]"
    return tiny.fit_arguments(f"adapt/{recipe}", data, run, *flags, "--trainer.max_steps=2", *more)


def test_adapting(device, random_whisper, toy_data, tmp_path):
    done = device.command("--debug", *adapt("all", random_whisper, toy_data, tmp_path))
    assert done.status == 0, done.err
    assert done.err.startswith(f"Training on {device.name}")
