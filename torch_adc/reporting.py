"""Makes text from the network safe to show, and has a swarm's events reach the user."""

import logging

logger = logging.getLogger("torch_adc")


def printable(text: str) -> str:
    """Escape all that a terminal would act on, such as line breaks and changes of direction."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _IfUnconfigured(logging.Handler):
    """Stands in for logging's last resort, which shows only warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        is_alone = logger.handlers == [self] and not (logger.propagate and logging.root.handlers)
        if is_alone and logging.lastResort:
            logging.lastResort.handle(record)


_HANDLER = _IfUnconfigured()


def show_events() -> None:
    """Log at the level INFO, unless the user has chosen another than logging's default."""
    if not logger.level and logger.getEffectiveLevel() == logging.WARNING:
        logger.setLevel(logging.INFO)
        logger.addHandler(_HANDLER)
