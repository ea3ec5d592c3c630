"""h in joint space, its rows, and its lower bound along a path."""
