"""Shows how far the compiler has got: as a bar on a terminal, and as log lines anywhere else."""

import logging
import sys

_BAR_WIDTH = 24
_logger = logging.getLogger("helios.compiler")


class Progress:
    def __init__(self, total: int, log_format: str) -> None:
        self._total, self._done = total, 0
        self._draws_bar = log_format == "text" and sys.stderr.isatty()

    def show(self, more: int) -> None:
        self._done += more
        share = self._done / self._total
        if not self._draws_bar:
            _logger.info("compiling kernels, which is done once: %.0f%%", 100 * share)
            return
        bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, ".")
        print(
            f"\rCompiling kernels, which is done once [{bar}] {share:4.0%}",
            end="",
            file=sys.stderr,
            flush=True,
        )

    def close(self) -> None:
        if self._draws_bar:
            print(file=sys.stderr, flush=True)
