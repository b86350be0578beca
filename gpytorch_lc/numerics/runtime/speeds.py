"""The speeds behind every cost estimate. Only their ratios matter: they rank methods.

`python -m benchmarks.speeds` measures each of them, on two cores.
"""

# One floating-point operation of a large matrix product in torch, and one Matérn entry there.
SECONDS_PER_FLOP = 1.5e-11
SECONDS_PER_KERNEL_ENTRY = 3e-9
# The same in compiled loops, which keep their blocks in registers and in the first cache.
COMPILED_FLOP_SECONDS = 1.2e-11
COMPILED_ENTRY_SECONDS = 7e-10

# Assumptions about a GPU in float64. None has been measured, and none affects an answer's accuracy.
# How many times faster than the host it runs torch's dense blocks, and KeOps's direct sums.
ASSUMED_GPU_SPEEDUP, ASSUMED_GPU_KEOPS_SPEEDUP = 10.0, 100.0
# Copying one float64 to or from it, and starting one small operation on it.
ASSUMED_GPU_COPY_SECONDS, ASSUMED_GPU_LAUNCH_SECONDS = 1e-9, 1e-5
