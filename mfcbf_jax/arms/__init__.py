"""Serial arms: kinematics, models, shapes and the clearance between them."""
