"""Refinement studies."""
