"""Choosing a model's weights: sweeps over them, and fits to a reference or to the noisy data alone."""
