"""The response and its error bound, which the guard needs."""
