"""Distances between an arm, its obstacles and itself, at a pose and along a path."""
