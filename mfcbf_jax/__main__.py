import sys

from mfcbf_jax.experiments.cli.dispatch import main

if __name__ == "__main__":
    sys.exit(main())
