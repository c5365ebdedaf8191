"""The finite-element model on a DOLFINx mesh."""
