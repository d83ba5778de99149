"""From relaxed values to zeros and ones that meet the constraints: thresholds, volumes, repairs and a search."""
