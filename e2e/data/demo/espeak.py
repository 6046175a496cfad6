"""eSpeak NG, from the optional `espeakng-loader` wheel, through its C interface (speak_lib.h)."""

import ctypes

import numpy as np

from lm.support.errors import InputError

# Constants of speak_lib.h.
_SYNCHRONOUS = 2
_DONT_EXIT = 0x8000
_RATE = 1
_PITCH = 3
_BY_CHARACTER = 1
_UTF8 = 1

_BUFFER_MILLISECONDS = 1000
_INT16_FULL_SCALE = 32768
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


class Espeak:
    """A speech synthesiser. The library's state is global, so each utterance slightly changes the next."""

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
        self.sample_rate: int = self._library.espeak_Initialize(
            _SYNCHRONOUS, _BUFFER_MILLISECONDS, data.encode(), _DONT_EXIT
        )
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

    def say(self, text: str, voice: str, words_per_minute: int, pitch: int) -> np.ndarray:
        """Return float32 samples. `voice` is like ``en-us+f2``, and `pitch` runs from 0 to 100."""
        library = self._library
        encoded = text.encode()
        self._blocks.clear()
        failed = (
            library.espeak_SetVoiceByName(voice.encode())
            or library.espeak_SetParameter(_RATE, words_per_minute, 0)
            or library.espeak_SetParameter(_PITCH, pitch, 0)
            or library.espeak_Synth(
                encoded, ctypes.c_size_t(len(encoded) + 1), 0, _BY_CHARACTER, 0, _UTF8, None, None
            )
        )
        if failed or not self._blocks:
            raise InputError(f"eSpeak NG cannot speak with the voice {voice}. Install espeakng-loader again.")
        return np.frombuffer(b"".join(self._blocks), np.int16).astype(np.float32) / _INT16_FULL_SCALE
