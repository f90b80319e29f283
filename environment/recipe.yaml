# The conda package. To build it: rattler-build build --recipe environment/recipe.yaml --channel conda-forge
package:
  name: fpdolfinx
  version: 0.1.0

source:
  path: ..

build:
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - fpdolfinx = fpdolfinx.cli:main

requirements:
  host:
    - python 3.12.*
    - hatchling >=1.27
    - pip
    - psutil
  run:
    - python >=3.12
    - fenics-dolfinx 0.11.*
    - petsc * real*
    - slepc4py
    - c-compiler
    - python-gmsh >=4.13
    - chardet >=7.4.3
    - contourpy >=1.2.1
    - matplotlib-base >=3.10
    - meshio >=5.3.5
    - numba >=0.61
    - numpy >=2
    - pandas >=2.2.3
    - pillow >=10.1
    - psutil >=6
    - python-calamine >=0.4
    - rich >=13
    - scipy >=1.14
    - shapely >=2.0.6
    - sympy >=1.13
    - threadpoolctl >=3.5
    - tomli-w >=1
    - typer >=0.17.5

tests:
  - script:
      - fpdolfinx stationary postural

about:
  summary: Densities, spectra and Markov chains of noisy switched systems, by finite elements on FEniCSx
  license: MIT
  license_file: LICENSE
