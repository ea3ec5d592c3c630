"""A guarded twin of each of LeRobot's robot types, such as `guarded_so101_follower`.

LeRobot's commands load it with --robot.discover_packages_path=mfcbf_jax.integrations.lerobot.
"""

from mfcbf_jax.integrations._host import needs

with needs(
    "lerobot draccus",
    "pip install 'lerobot[dataset,feetech,hardware]' with mfcbf-jax, in one command, on Python 3.12 or newer",
):
    from mfcbf_jax.integrations.lerobot._config import GuardOptions, register_guarded_types
    from mfcbf_jax.integrations.lerobot._follower import GuardedFollower

__all__ = ["GuardOptions", "GuardedFollower"]

register_guarded_types()
