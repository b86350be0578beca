"""The speeds behind every cost estimate."""

# Rough speeds of one laptop-class processor. Only their ratios matter: they rank methods.
SECONDS_PER_FLOP = 1.5e-11
SECONDS_PER_KERNEL_ENTRY = 3e-9
