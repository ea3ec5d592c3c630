"""Signals to a clean Log."""
