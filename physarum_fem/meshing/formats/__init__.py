"""Mesh files, each sent to the library that reads it."""
