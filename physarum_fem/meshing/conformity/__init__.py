"""The check that a mesh is conforming, which means that its cells meet only in whole facets.

A mesh can have two kinds of defect. *Unmatched facets* are boundary facets that lie against each
other and have different corners, as at a hanging node. *Overlapping cells* have interior points in
common. A slit is no defect, because the facets on its two sides have their corners in common.

Both kinds can be found from the boundary. The number of cells that cover a point changes only at
boundary facets, and at folds, where two cells lie on the same side of their common facet. So any
region that is covered twice is bounded by such facets. The check has four steps.

1. `boundary` finds the boundary facets and the folds, in one pass over the cells.
2. `collisions.close_facets` finds the boundary facets that nearly touch, with a tree of boxes. It
   also divides the boundary into connected patches.
3. `contacts` decides which of those facets are unmatched. On a surface in space, a boundary edge
   can also rest on the inside of another sheet, and `sheets` finds those edges.
4. `overlaps` tests a few cells against all others: the cells at folds, those at facets that nearly
   touch, and one cell of each patch. One is enough, because the number of cells that cover a patch
   can change only where another patch touches it. That does not hold on a surface in space, so
   there all cells are tested that lie at its boundary, or at its outline as it is seen from one
   direction. If any cells overlap, all such cells are counted.

`search` takes these steps, and `defects` keeps the result for each mesh and reports it. DOLFINx's
facets and bounding box trees are not used, because making the facets alone takes a sixth of the
time to read a mesh.

Every tolerance is a fraction of the thickness of a cell, which is its smallest height. So the
result does not depend on the unit of length, and stretched cells need no special care.
"""
