"""Arrays, reductions, packing and low-latency compilation: the unstable JAX APIs and speed tricks."""

import time

# Every module that is ever compiled imports from this folder, so none was read much earlier.
_IMPORTED_AT = time.time()
