"""Compiles the Cython modules and places the .pth file. All else is in pyproject.toml."""

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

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


class WithStartUpFile(build_py):
    """Adds the .pth file beside the package, in an editable install too."""

    def run(self) -> None:
        super().run()
        install = self.get_finalized_command("install")
        self.copy_file(
            "physarum_fem.pth", install.install_lib if self.editable_mode else self.build_lib
        )


modules = Extension("*", ["physarum_fem/**/*.pyx"], extra_compile_args=FLAGS)
setup(
    ext_modules=cythonize(modules, build_dir="build", compiler_directives=DIRECTIVES, quiet=True),
    options={"build_ext": {"parallel": True}},
    cmdclass={"build_py": WithStartUpFile},
)
