"""Progress bars."""

from tqdm import tqdm


def progress(description: str, total: int | None = None) -> tqdm:
    """A bar that appears after a second of work, and only on a terminal."""
    return tqdm(desc=description, total=total, delay=1.0, leave=False, disable=None)
