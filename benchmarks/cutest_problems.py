"""The unconstrained and bounded CUTEst problems of the `sif2jax` package whose names begin with A to H.

The other names are kept unseen, for checking. Importing the whole package takes minutes, so this reads its lists as
text, and imports a problem's own module alone.
"""

import ast
import importlib
import importlib.util
import pathlib
import sys
import types

INITIALS = "ABCDEFGH"
LISTS = {
    "_unconstrained_minimisation": "unconstrained_minimisation_problems",
    "_bounded_minimisation": "bounded_minimisation_problems",
    "_quadratic_problems": "bounded_quadratic_problems",
}
# The non-linear regressions of NIST's Statistical Reference Datasets.
NIST = ["BENNETT5LS", "BOXBODLS", "CHWIRUT1LS", "CHWIRUT2LS", "DANIWOODLS", "ECKERLE4LS", "ENSOLS"]
NIST += ["GAUSS1LS", "GAUSS2LS", "GAUSS3LS", "HAHN1LS"]


def _bare_package(name, folder):
    """Registers a package without running its `__init__`."""
    package = sys.modules.setdefault(name, types.ModuleType(name))
    package.__path__ = [str(folder)]


def open_folder(name):
    """Makes the modules of one folder of problems importable, and returns its path."""
    if "sif2jax" not in sys.modules:
        _bare_package("sif2jax", importlib.util.find_spec("sif2jax").submodule_search_locations[0])
    root = pathlib.Path(sys.modules["sif2jax"].__path__[0]) / "cutest"
    _bare_package("sif2jax.cutest", root)
    _bare_package(f"sif2jax.cutest.{name}", root / name)
    return root / name


def modules():
    """Each problem's name, and the module that defines it."""
    found = {}
    for folder, list_name in LISTS.items():
        statements = ast.parse((open_folder(folder) / "__init__.py").read_text()).body
        homes = {a.name: s.module for s in statements if isinstance(s, ast.ImportFrom) for a in s.names}
        (listed,) = (s.value for s in statements if isinstance(s, ast.Assign) and s.targets[0].id == list_name)
        names = (call.func.id for call in ast.walk(listed) if isinstance(call, ast.Call))
        found |= {name: f"sif2jax.cutest.{folder}.{homes[name]}" for name in names if name[0] in INITIALS}
    # The lists leave out two of the regressions, which the package defines all the same.
    found |= {name: f"sif2jax.cutest._unconstrained_minimisation.{name.lower()}" for name in NIST}
    return dict(sorted(found.items()))


def load(name, **options):
    return getattr(importlib.import_module(modules()[name]), name)(**options)
