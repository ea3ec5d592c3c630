"""A Universal Robots arm through ur_rtde, and an emulator of its controller."""
