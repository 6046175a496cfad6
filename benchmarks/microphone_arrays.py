"""Simulated recordings of speech by four microphones, in noise and in the rooms of pyroomacoustics."""

from dataclasses import dataclass

import numpy as np
import pyroomacoustics
from scipy.signal import fftconvolve

RATE = 16000
SNR_DB = 5
_ARRAY_RADIUS = 0.1  # metres
_SENSOR_SNR_DB = 35
_EARLY_SECONDS = 0.05
_ROOMS = 8  # of each scene


@dataclass(frozen=True)
class Scene:
    """A kind of recording. Without `noise_sources`, each microphone has a noise of its own, if any."""

    rt60: float
    noise_sources: int = 0
    is_noisy: bool = True


SCENES = {
    "open-air": Scene(0.0),
    "one-noise": Scene(0.3, 1),
    "six-noises": Scene(0.3, 6),
    "reverberant": Scene(0.8, is_noisy=False),
}


def impulse_responses(scene: Scene, random: np.random.Generator) -> list[list[np.ndarray]]:
    """Return a random room's responses [microphone][source]. Source 0 is the speaker, 1 to 2 m away."""
    size = random.uniform([5, 5, 2.6], [8, 7, 3.2])
    absorption, order = pyroomacoustics.inverse_sabine(scene.rt60, size) if scene.rt60 else (1.0, 0)
    material = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, RATE, materials=material, max_order=min(order, 60))
    centre = np.array([*size[:2] / 2 + random.uniform(-0.3, 0.3, 2), 1.0])

    def around(angle: float, distance: float, height: float) -> np.ndarray:
        return centre + np.array([distance * np.cos(angle), distance * np.sin(angle), height])

    room.add_microphone_array(np.array([around(n * np.pi / 2, _ARRAY_RADIUS, 0) for n in range(4)]).T)
    room.add_source(around(random.uniform(0, 2 * np.pi), random.uniform(1, 2), 0.4))
    for _ in range(scene.noise_sources):
        room.add_source(random.uniform(0.3, size - 0.3))
    room.compute_rir()
    return room.rir


def recordings(scene: Scene, utterances, noises, seed: int):
    """Yield the microphones' samples [4, time] for each utterance, and the reference [time] for SI-SDR.

    `noises` has a list of sounds for each kind of noise, and the utterances take the kinds in turn. The
    reference is the speech at the first microphone: without noise, or else without late reverberation.
    """
    random = np.random.default_rng(seed)
    rooms = [impulse_responses(scene, random) for _ in range(_ROOMS)]
    for number, speech in enumerate(utterances):
        room, sounds = rooms[number % _ROOMS], noises[number % len(noises)]

        def picked_up(sound, source, room=room):
            return np.array([fftconvolve(sound, responses[source])[: len(sound)] for responses in room])

        def noise(sounds=sounds, length=len(speech)):
            joined = np.concatenate([sounds[index] for index in random.permutation(len(sounds))])
            stretch = np.resize(np.roll(joined, -random.integers(RATE)), length)
            return stretch / stretch.std()

        clean = picked_up(speech, 0)
        mixed = clean + random.normal(0, clean[0].std() * 10 ** (-_SENSOR_SNR_DB / 20), clean.shape)
        if scene.is_noisy:
            sources = [picked_up(noise(), source + 1) for source in range(scene.noise_sources)]
            added = sum(sources) if sources else np.array([noise() for _ in room])
            mixed += added * clean[0].std() / added[0].std() * 10 ** (-SNR_DB / 20)
            reference = clean[0]
        else:
            early = room[0][0][: np.abs(room[0][0]).argmax() + round(_EARLY_SECONDS * RATE)]
            reference = fftconvolve(speech, early)[: len(speech)]
        yield (0.5 * mixed / np.abs(mixed).max()).astype(np.float32), reference


def si_sdr(estimate: np.ndarray, reference: np.ndarray) -> float:
    """Return the scale-invariant signal-to-distortion ratio in dB (Le Roux and others, 2019)."""
    target = reference * (estimate @ reference) / (reference @ reference)
    return float(10 * np.log10((target @ target) / np.sum((estimate - target) ** 2)))
