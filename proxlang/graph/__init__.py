"""The energy as a graph of immutable nodes with named axes, and its evaluation in NumPy."""
