"""Derivatives of the graph, and of a convex model's solution by its inputs."""
