"""The integration of the dynamics in time, by an adaptive exponential Runge-Kutta method.

==================  =========================================================================
Module              Job
==================  =========================================================================
`runge_kutta`       The scheme: one step of order three, with an embedded error estimate
`step_control`      The norm of that error, the rule for the step, and limits on the step
`stiffness`         The limit on the step from elements that decay fast
`energy_check`      The test that rejects a step in which the free energy rises
`collapse`          The test of whether the steps have become too short to make progress
`breakdown`         The errors of a run that cannot go on, and the warning of regrowth
`integrator`        The loop that accepts and rejects steps, and lands on the requested times
==================  =========================================================================
"""
