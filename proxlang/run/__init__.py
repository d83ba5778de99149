"""What every solve shares: the loop, the gap, statuses, precision, memory, options, progress and checkpoints."""
