"""The tube, from which the filter's α and margin follow."""
