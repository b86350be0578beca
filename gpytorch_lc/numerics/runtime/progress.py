"""Progress bars and notices."""

import sys

from tqdm import tqdm


def progress(description: str, total: int | None = None) -> tqdm:
    """A bar that appears after a second of work, and only on a terminal."""
    return tqdm(desc=description, total=total, delay=1.0, leave=False, disable=None)


def say(message: str) -> None:
    """Print a line above any bar, and only on a terminal."""
    if getattr(sys.stderr, "isatty", bool)():
        tqdm.write(message, sys.stderr)
