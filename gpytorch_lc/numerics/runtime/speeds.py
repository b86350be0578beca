"""The speeds behind every cost estimate. Only their ratios matter: they rank methods.

`python -m benchmarks.speeds` measures each of them, on two cores. A GPU has none of its own.
"""

# One floating-point operation of a large matrix product in torch, and one Matérn entry there.
SECONDS_PER_FLOP = 1.5e-11
SECONDS_PER_KERNEL_ENTRY = 3e-9
# The same in compiled loops, which keep their blocks in registers and in the first cache.
COMPILED_FLOP_SECONDS = 1.2e-11
COMPILED_ENTRY_SECONDS = 7e-10
# For each n³ of a dense factor, kernel entries included.
DENSE_SECONDS = 6e-12


def dense_seconds(count: int) -> float:
    """The seconds to make the dense Cholesky factor of Σ for so many points."""
    return DENSE_SECONDS * count**3
