import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

# Tests compile many programs and run each briefly, so optimizing them would only cost time.
QUICK_COMPILE = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_tiled_emitter",
)


def accepted(flags):
    """XLA aborts the process on a flag that it lacks, so another process tries them."""
    try:
        done = subprocess.run(
            [sys.executable, "-c", "import jax; jax.devices()"],
            env=os.environ | {"XLA_FLAGS": " ".join(flags), "JAX_PLATFORMS": "cpu"},
            capture_output=True,
            timeout=120,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0


if "XLA_FLAGS" not in os.environ:  # Workers inherit the result.
    usable = (
        QUICK_COMPILE if accepted(QUICK_COMPILE) else [f for f in QUICK_COMPILE if accepted([f])]
    )
    os.environ["XLA_FLAGS"] = " ".join(usable)
jax.config.update("jax_enable_x64", True)
# What JAX traces stays alive, so frequent searches for cycles would find little.
gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def shared():
    """The folder of real models beside the checkout; tests that need it skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the folder ../shared is absent")
    return folder


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_report_header():
    return f"jax {jax.__version__}"
