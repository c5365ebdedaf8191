"""The groundwork: arrays, simplices, grids, limits, and work among ranks."""
