"""How a sweep scales with the number of starts, the size of the problem and the cores.

    python benchmarks/scaling.py [--plot FILE]

Each measurement has a process of its own, held to its cores, so that the peak memory is its own.
Times are wall times. It needs Linux.
"""

import argparse
import concurrent.futures
import multiprocessing
import os
import resource
import time

import numpy as np

_NAME = "is2009-2.3"
_COUNTS = [1, 10, 100, 1000, 10_000, 100_000]


def sweep_seconds(grid, counts, cores):
    """Seconds per start for each count, and the peak memory in MB. No grid means `_NAME`."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    import degenjax as dj

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", cores)
    example = dj.problems.obstacle(grid) if grid else dj.problems.get(_NAME)
    mesh = jax.sharding.Mesh(jax.devices(), "starts") if cores > 1 else None

    def seconds(count):
        starts = np.random.default_rng(0).uniform(*example.box, (count, example.x0.size))
        began = time.perf_counter()
        jax.block_until_ready(dj.sweep(example.problem, starts, mesh=mesh, progress=False))
        return (time.perf_counter() - began) / count

    seconds(1)
    times = [min(seconds(count) for _ in range(1 if grid else 2)) for count in counts]
    return times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def plot(curves, path):
    from matplotlib.figure import Figure

    ax = Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    for label, times in curves.items():
        ax.loglog(_COUNTS[: len(times)], 1 / np.array(times), "o-", label=label)
    ax.set(xlabel="starts in the sweep", ylabel="starts per second on one core")
    ax.legend()
    ax.figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", help="also measure larger problems, and save a picture here")
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:

        def measure(grid, counts, cores=1):
            return pool.submit(sweep_seconds, grid, counts, cores).result()

        (*times, million), megabytes = measure(None, [*_COUNTS, 1_000_000])
        print(f"{_NAME}, µs per start: {1e6 * times[-1]:.2f} of 100 000, {1e6 * million:.2f} of")
        print(f"a million (ratio {million / times[-1]:.2f}), peak memory {megabytes:.0f} MB")
        (shared,), _ = measure(None, _COUNTS[-1:], cores=2)
        print(f"Two devices on two cores: {times[-1] / shared:.2f} times the throughput of one")
        if options.plot:
            curves = {f"{_NAME}, 3 variables": times}
            for grid, counts in ((4, _COUNTS[:5]), (10, _COUNTS[:4])):
                curves[f"obstacle, {3 * grid} variables"] = measure(grid, counts)[0]
            plot(curves, options.plot)


if __name__ == "__main__":
    main()
