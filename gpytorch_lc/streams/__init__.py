"""Observations that are never held at once: `batches` reads them, and `summaries` reduces them."""
