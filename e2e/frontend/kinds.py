"""The registry of frontends to train with. To add one, write its class and list it in `FRONTENDS`."""

from collections.abc import Callable

from e2e.frontend.base import Frontend
from e2e.frontend.logmel import FrontendConfig, LogMel
from e2e.frontend.pitched import PitchedLogMel

FRONTENDS: dict[str, Callable[[FrontendConfig], Frontend]] = {
    "log-mel": LogMel,
    "log-mel+pitch": PitchedLogMel,
}
