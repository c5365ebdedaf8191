"""Figures of plain arrays, which know no problem and no file."""
