"""Collecting and rehearsing within a workspace."""
