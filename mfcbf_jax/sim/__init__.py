"""Plants, shields, and the one closed loop."""
