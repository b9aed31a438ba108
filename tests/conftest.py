import os

# Most of the suite's time is compilation of tiny problems, which gains nothing from an optimising code generator.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
