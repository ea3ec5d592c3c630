"""From a robot's log to a certificate, and from the certificate to a running guard."""

import lazy_loader

from mfcbf_jax import aliases

aliases.install()
# The names in __init__.pyi load on first use, so a control process gets no Flax, Optax, Matplotlib or Hydra.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
