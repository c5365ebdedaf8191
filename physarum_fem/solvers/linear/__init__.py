"""Solvers for the symmetric positive definite systems of -div(T grad p) + c p = b.

Callers use `solver.LinearSolver`, whose module has the table by which a solver is chosen.

=======================  ======================================================================
Module                   Job
=======================  ======================================================================
`solver`                 The choice of a solver, and of its replacement if it fails
`costs`                  Estimates of the time and memory that each solver takes on a mesh
`protocol`               The coefficients of a matrix, and the interface of every solver
`workspace`              The user's choices and the counts of work, for one run
`direct`                 Solves by the in-house Cholesky factorisation
`cholesky`               That factorisation: nested dissection and the multifrontal method
`spanning_tree`          Conjugate gradients with a spanning tree, for graphs that fill in
`conjugate_gradients`    The preconditioned conjugate gradient method
`petsc`                  Solves by PETSc: multigrid, MUMPS and PETSc's own factorisations
`assembly`               The sparse matrix for PETSc
`coarse_space`           The prolongation from the P1 space, for multigrid
`monitor`                PETSc's viewers and monitors for the solvers that are not its own
`presets`                The default PETSc options of each method
`petsc_options`          The user's PETSc options, which override those defaults
=======================  ======================================================================
"""
