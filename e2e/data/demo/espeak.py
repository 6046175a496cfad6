"""eSpeak NG, from the optional `espeakng-loader` wheel, through its C interface (speak_lib.h)."""

import ctypes

import numpy as np

from lm.support.errors import InputError

_SYNCHRONOUS, _DONT_EXIT = 2, 0x8000
_RATE, _PITCH = 1, 3
_BY_CHARACTER, _UTF8 = 1, 1
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


class Espeak:
    """The library's state is global, and each utterance leaves a trace in the next."""

    def __init__(self) -> None:
        try:
            import espeakng_loader
        except ImportError:
            raise InputError(
                "Synthesising speech needs eSpeak NG, which is GPL and so not installed unasked: "
                "pip install espeakng-loader. Or name a folder that holds AN4."
            ) from None
        self._library = ctypes.CDLL(espeakng_loader.get_library_path())
        data = espeakng_loader.get_data_path()
        self.sample_rate: int = self._library.espeak_Initialize(_SYNCHRONOUS, 1000, data.encode(), _DONT_EXIT)
        if self.sample_rate <= 0:
            raise InputError(f"eSpeak NG cannot read its data in {data}. Install espeakng-loader again.")
        self._blocks: list[bytes] = []
        self._callback = _Callback(self._collect)
        self._library.espeak_SetSynthCallback(self._callback)
        self._library.espeak_ng_SetRandSeed(ctypes.c_long(1))

    def _collect(self, samples: "ctypes._Pointer[ctypes.c_short]", count: int, _events: int) -> int:
        if count > 0:
            self._blocks.append(ctypes.string_at(samples, 2 * count))
        return 0

    def say(self, text: str, voice: str, words_a_minute: int, pitch: int) -> np.ndarray:
        """Float32 samples. `voice` is like ``en-us+f2``, and `pitch` runs from 0 to 100."""
        library, spoken = self._library, text.encode()
        self._blocks.clear()
        failed = (
            library.espeak_SetVoiceByName(voice.encode())
            or library.espeak_SetParameter(_RATE, words_a_minute, 0)
            or library.espeak_SetParameter(_PITCH, pitch, 0)
            or library.espeak_Synth(
                spoken, ctypes.c_size_t(len(spoken) + 1), 0, _BY_CHARACTER, 0, _UTF8, None, None
            )
        )
        if failed or not self._blocks:
            raise InputError(f"eSpeak NG cannot speak with the voice {voice}. Install espeakng-loader again.")
        return np.frombuffer(b"".join(self._blocks), np.int16).astype(np.float32) / 32768
