# conda-forge's DOLFINx, with all that the package needs. scripts/setup installs this list into .venv.
# With a conda, mamba or micromamba of your own, in this folder:
#   conda env create --file environment.yml
#   conda activate physarum-fem
#   pip install --no-deps .    # without --no-deps, pip would add a second DOLFINx
name: physarum-fem
channels:
  - conda-forge
dependencies:
  - python=3.12.13
  - mpich=5.0.1  # or openmpi=5.0.10
  - fenics-dolfinx=0.11.0
  - mpi4py=4.1.2
  # Each MPI has its own patch release.
  - petsc=3.25.*=real_*
  - petsc4py=3.25.*
  - numpy=2.5.4
  - libblas=3.11.*=*openblas
  # Gmsh links to these, and PyVista renders through them.
  - fontconfig=2.*
  - libegl=1.7.*
  - libgl=1.7.*
  - libglu=9.0.*
  - mesalib=26.2.*
  - xorg-libxcursor=1.*
  - xorg-libxext=1.*
  - xorg-libxfixes=6.*
  - xorg-libxft=2.*
  - xorg-libxinerama=1.*
  - xorg-libxrender=0.9.*
  - pip=26.*
  - pip:
      - --requirement requirements.lock
