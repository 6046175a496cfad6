"""Going on with smaller batches when the device runs out of memory."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from e2e.runtime import is_out_of_memory
from lm.support.errors import InputError

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")


class BatchHalving:
    """Runs batches whole until one runs out of memory, and from then on in parts of half its size."""

    def __init__(self) -> None:
        self.max_size: int | None = None

    def run(
        self,
        work: Callable[[Sequence[Item]], list[Result]],
        items: Sequence[Item],
        too_large: Callable[[], InputError],
    ) -> list[Result]:
        """Return the result of `work` for each item. Raises `too_large()` if not even one item fits."""
        results: list[Result] = []
        while batch := items[len(results) :][: self.max_size]:
            try:
                results += work(batch)
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                if len(batch) == 1:
                    self.max_size = None  # that clip is at fault, so the next call starts afresh
                    raise too_large() from error
                self.max_size = len(batch) // 2
                log.warning(f"Ran out of memory. Going on with batches of {self.max_size}.")
        return results
