"""Assembly, factorisations and multigrid."""
