"""Support that knows no mathematics: memory budgets, caches, threads, seeds and progress bars.

`speeds` holds the speeds behind every cost estimate. For compiled loops start at `compiling`, which
uses `pipeline` and `loop_cache`. `lanes` is their vector type.
"""

import time

# A source file that changed after this may not be the one that is running.
IMPORTED_AT = time.time()
