"""Compiles the Cython modules. Everything else about the package is in pyproject.toml."""

from Cython.Build import cythonize
from setuptools import Extension, setup

DIRECTIVES = {
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
}
# No flag names a processor, since a cluster's nodes may differ from the one that builds.
FLAGS = [
    "-ftree-vectorize",
    "-g0",
    "-fassociative-math",
    "-fno-signed-zeros",
    "-fno-math-errno",
    "-fno-trapping-math",
]

modules = Extension("*", ["physarum_fem/**/*.pyx"], extra_compile_args=FLAGS)
setup(ext_modules=cythonize(modules, build_dir="build", compiler_directives=DIRECTIVES, quiet=True))
