"""Support that knows no mathematics: memory budgets, caches, threads, seeds and progress bars.

`speeds` holds the speeds behind every cost estimate, and `lanes` the vector type of compiled loops.
"""
