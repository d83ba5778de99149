"""What to write instead: for a model that is refused, and for one that probably says something else than was meant."""
