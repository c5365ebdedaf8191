"""Adaptation laws: arrays in, arrays out."""
