"""Tables to signals."""
