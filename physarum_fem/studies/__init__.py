"""Studies that examine solutions: their convergence in h, their derivatives and their stability.

Refinement studies:
    convergence       `converge`, which runs a study and writes its files.
    levels            The problems of the levels, from the arguments of `converge`.
    measurement       The solve of each level, and its row of the table.
    tolerances        The tolerance of each solve, which falls with the errors.
    exact             The forms of an exact solution, and its values at points.
    ufl_formulas      UFL expressions of position, evaluated on any mesh.
    field_errors      The L1, L2 and H1 errors of the conductance, the pressure and the flux.
    error_quadrature  The adaptive quadrature for those errors.
    distances         The distance of a conductance from exact cell means, or from another level.
    orders            Observed orders, Richardson extrapolation and the grid convergence index.
    limit_checks      The reasons why a sequence of levels may have no limit.
    rows              `Row`, the results of one level.
    study             `Study`, the result, as a table, as sentences and as a figure.

Studies of one state:
    sensitivity       The derivatives of the steady power by the sources and by delta.
    stability         The rightmost eigenvalues of the linearised dynamics.
"""
