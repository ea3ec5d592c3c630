"""Arrays, reductions, packing and low-latency compilation: the unstable JAX APIs and speed tricks."""
