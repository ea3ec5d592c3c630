"""Obstacles from sensors and files: depth images, scans and meshes, as points."""
