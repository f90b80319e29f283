"""Has FFCx compile each form once, for all models and meshes."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from fpdolfinx.fem import forms
from fpdolfinx.fem.backend import dolfinx, ffcx
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.compiling import built, flags

# FFCx writes six products for each entry. These let the compiler gather them into two, which halves the time.
REORDERING = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]


@cache
def compiled(form: Callable[[forms.Symbols], Any], dimension: int, degree: int, geometry_degree: int) -> Any:
    """A compiled form that belongs to no mesh yet."""
    ufl_form = form(forms.symbols(dimension, degree, geometry_degree))

    def load(folder: Path) -> Any:
        options = {"cache_dir": folder, "cffi_extra_compile_args": [*flags(), *REORDERING], "timeout": 1}
        return dolfinx.fem.compile_form(parallel.mpi().COMM_SELF, ufl_form, jit_options=options)

    name = f"{form.__name__}-{dimension}-{degree}-{geometry_degree}"
    return built(name, [ufl_form.signature(), dolfinx.__version__, ffcx.__version__, REORDERING], load)
