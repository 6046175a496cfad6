"""How far the transcription of a recording has come."""

from dataclasses import dataclass

from e2e.audio.recording import Recording


@dataclass(frozen=True)
class Progress:
    """A report on one recording.

    Args:
        seconds: The audio that is done.
        total_seconds: The recording's length, if it is known.
        elapsed_seconds: The time that the work on it has taken so far.
    """

    recording: Recording
    seconds: float
    total_seconds: float | None
    elapsed_seconds: float

    @property
    def seconds_left(self) -> float | None:
        """The time that the rest will take at the same speed, if that can be told."""
        if self.total_seconds is None or not self.seconds:
            return None
        return max(0.0, self.total_seconds / self.seconds - 1) * self.elapsed_seconds

    def __str__(self) -> str:
        done = f"{self.recording.id}: transcribed {self.seconds:,.0f}"
        if not self.seconds_left:
            return f"{done} s of audio."
        minutes, seconds = divmod(round(self.seconds_left), 60)
        return f"{done} of {self.total_seconds:,.0f} s of audio, with about {minutes}:{seconds:02} left."
