"""Figures of plain arrays. This subpackage knows no problem and no file.

The input is a `scene.Scene`. The module `figures` lays out the whole figure, on the scale that
`colour_scale` chooses, after `thin_tubes` has widened the tubes that could not be seen. It leaves a
planar scene to `flat`, which uses Matplotlib, and a surface or a volume to `solid`, which uses
PyVista. The module `measured` draws traced networks and fits.
"""

# The name of the module that loads Matplotlib. A helper process can import it in advance.
FIGURES_MODULE = "physarum_fem.plotting.drawing.figures"
