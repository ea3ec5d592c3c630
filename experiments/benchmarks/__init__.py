"""The sections of `mfcbf bench`."""
