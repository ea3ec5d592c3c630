import sys

from mfcbf_jax.integrations.ros2 import main

sys.exit(main())
