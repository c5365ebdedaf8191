"""The earth mover's distance between arrays."""
