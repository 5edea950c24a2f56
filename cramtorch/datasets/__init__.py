"""Sources of contexts and rewards."""
