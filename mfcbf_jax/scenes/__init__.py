"""Scenario files, and their runs in simulation."""
