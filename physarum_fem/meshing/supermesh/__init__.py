"""The transfer of fields between two unrelated meshes of one domain.

The supermesh of two meshes consists of the intersections of their cells. Let V_ij be the volume
that the source cell i and the target cell j have in common. The L2 projection of a field f that is
constant on each source cell is then

    f_j = (sum over i of V_ij f_i) / (sum over i of V_ij).

It keeps f positive, and it keeps the integral of f over each target cell.

1. `comparison` refuses meshes of different domains.
2. `transfer` sends each source cell to the ranks whose target cells it may meet.
3. `intersections` finds the pairs of cells that meet, and computes V_ij by clipping.
4. Two meshes of a curved domain do not cover exactly the same set. `extension` joins the cells that
   the other mesh does not meet to their neighbours.
"""
