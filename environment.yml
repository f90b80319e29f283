# Untested: DOLFINx from conda-forge, for platforms that the PyPI build does not cover.
#   conda env create -f environment.yml && conda activate fpdolfinx && pip install --no-deps .
name: fpdolfinx
channels:
  - conda-forge
dependencies:
  - python >=3.12
  - fenics-dolfinx =0.11
  - petsc =*=real*
  - slepc4py
  - mpich
  - c-compiler
  - python-gmsh
  - chardet
  - contourpy
  - matplotlib-base
  - meshio
  - numba
  - numpy >=2
  - pandas
  - pillow
  - psutil
  - python-calamine
  - rich
  - scipy
  - shapely
  - sympy
  - threadpoolctl
  - tomli-w
  - typer
  - pip
