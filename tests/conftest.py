import os
from pathlib import Path

import jax
import pytest

# Tests compile many programs and run each briefly, so optimizing them would only cost time.
QUICK_COMPILE = (
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true"
)
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def shared():
    """The folder of real models beside the checkout; tests that need it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the folder ../shared is absent")
    return folder
