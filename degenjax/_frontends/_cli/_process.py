"""Settings of the whole process, which only a program may choose."""

import contextlib
import io
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax.sharding import Mesh

CACHE_BYTES = 2**28


def prepare() -> None:
    """Lets Ctrl-C end the process at once, and any name be printed."""
    # Python's own handler would wait for a compilation or a solve to finish.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def prepare_jax() -> None:
    """Turns on float64 and the compile cache."""
    import jax

    jax.config.update("jax_enable_x64", True)
    # Noting where each operation came from slows lowering, and only a profiler would read it.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.values["jax_compilation_cache_dir"] is None:
        # Without a home folder to write to, every run compiles.
        with contextlib.suppress(OSError, RuntimeError):
            folder = _cache_home() / "degenjax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            _trim(folder)


def _trim(cache: Path) -> None:
    """Keeps the programs that were used last. JAX's own limit would need one more package."""
    entries = []
    for path in cache.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            facts = path.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > CACHE_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _cache_home() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def every_device() -> "Mesh | None":
    """A mesh over all accelerators or else all cores. Call it before anything is computed."""
    import jax
    import numpy as np
    from jax.sharding import Mesh

    if jax.config.values["jax_num_cpu_devices"] < 0:
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        with contextlib.suppress(RuntimeError):  # JAX has started, and keeps its devices.
            jax.config.update("jax_num_cpu_devices", cores)
            # With as many devices as XLA has threads, a sweep can deadlock (jaxlib 0.10): a
            # device waits for batched work that has no thread left to run on.
            os.environ.setdefault("PJRT_NPROC", str(4 * cores))
    return Mesh(np.array(jax.devices()), "starts") if jax.device_count() > 1 else None
