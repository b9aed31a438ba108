import importlib.metadata
import os

import pytest

# Most of the suite's time is compilation of tiny problems, which gains nothing from an optimising code generator.
flags = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Every kernel maps memory, and a whole suite's worth would pass the system's limit on mappings."""
    yield
    jax.clear_caches()
