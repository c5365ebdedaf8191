"""The pressure equation: its weak form and its solution for a given conductance.

=========================  ===================================================================
Module                     Job
=========================  ===================================================================
`equation`                 The equation, its boundary conditions, and its solver
`matrix`                   The matrix, its linear solver, and the data that it follows in time
`floor`                    The lower bound on the conductance in that matrix
`initial_guess`            The initial guess of an iterative solve, from earlier pressures
`accuracy`                 The tests that call for a factorisation or for iterative refinement
`iterative_refinement`     Accurate pressure gradients where the matrix is ill-conditioned
`flux`                     The flux norm that drives the growth, without rounding noise
`residual`                 The distance of a state from a steady state
`projection`               The projection of a flux onto Kirchhoff's law
`load_averages`            Averages over several load cases
`normal_quadrature`        A quadrature rule for normally distributed pressure gradients
`mean_response`            The mean of the growth over the load cases
`growth_table`             A piecewise cubic interpolant of the growth
`growth_table_mean`        The compiled mean of that interpolant over the load cases
=========================  ===================================================================
"""
