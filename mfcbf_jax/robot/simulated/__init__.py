"""Simulated robots behind the `Robot` interface."""
