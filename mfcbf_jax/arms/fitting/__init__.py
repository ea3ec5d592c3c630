"""From meshes to capsules."""
