"""Closed-loop trials: rehearsal, and the comparison of designs."""
