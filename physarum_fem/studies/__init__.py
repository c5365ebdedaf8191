"""Refinement studies, and derivatives."""
