"""The integrator, the steady solvers and the linear solves. They know no mesh and no file."""
