"""How time and memory grow on the obstacle problem of HMW2021, beside IPOPT.

    python benchmarks/obstacle.py [--sizes 256 1000 10000] [--solvers degenjax IPOPT]

N grid points give 3N variables, and the solution is zero. Each run has a process of its own, so
that its peak memory is its own. Times are CPU times. IPOPT runs in a Scholtes homotopy, with the
products of the pairs at most t = 1, 0.1, ..., 1e-16, and stops once x is within 1e-8.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time

import numpy as np


def run_degenjax(size, max_steps):
    import jax

    import degenjax as dj

    jax.config.update("jax_enable_x64", True)
    example, start = dj.problems.obstacle(size), time.process_time()
    jax.block_until_ready(dj.solve(example.problem, example.x0, max_steps=0))
    compiled = time.process_time()
    solution = jax.block_until_ready(dj.solve(example.problem, example.x0, max_steps=max_steps))
    times = compiled - start, time.process_time() - compiled
    return dj.Status(int(solution.status)).name, solution.x, int(solution.steps), *times


def run_ipopt(size, max_steps):
    import casadi

    start, x = time.process_time(), casadi.MX.sym("x", 3 * size)
    y, u, xi = casadi.vertsplit(x, size)
    padded = casadi.vertcat(0, y, 0)
    program = {
        "x": x,
        "f": casadi.sum1(y**2 / 2 + y + u**2 / 2),
        "g": casadi.vertcat(2 * y - padded[:-2] - padded[2:] - u + xi, -y * xi),
    }
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_iter": max_steps}
    solver = casadi.nlpsol("ipopt", "ipopt", program, {"ipopt": options, "print_time": False})
    limits = {
        "lbx": np.repeat([-np.inf, 0, 0], size),
        "ubx": np.repeat([0, np.inf, np.inf], size),
        "lbg": np.repeat([0, -np.inf], size),
    }
    built, point, steps = time.process_time(), np.ones(3 * size), 0
    for t in 10.0 ** -np.arange(17):
        point = solver(x0=point, ubg=np.repeat([0, t], size), **limits)["x"].full()
        steps += solver.stats()["iter_count"]
        if abs(point).max() <= 1e-8 or steps >= max_steps:
            break
    status = "MAX_STEPS" if steps >= max_steps else solver.stats()["return_status"]
    return status, point, steps, built - start, time.process_time() - built


SOLVERS = {"degenjax": run_degenjax, "IPOPT": run_ipopt}


def measure(solver, size, max_steps):
    status, x, steps, setup, seconds = SOLVERS[solver](size, max_steps)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 2 ** (20 if sys.platform == "darwin" else 10)
    return status, float(abs(x).max()), steps, setup, seconds, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", type=int, default=[256, 1000, 10_000])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--max-steps", type=int, default=1000)
    arguments = parser.parse_args()
    print("solver        N  error in x  steps  compile s  solve s  ms/step  peak MB  status")
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
        for solver in arguments.solvers:
            for size in arguments.sizes:
                found = fresh.submit(measure, solver, size, arguments.max_steps).result()
                status, error, steps, setup, seconds, megabytes = found
                print(
                    f"{solver:8} {size:6} {error:11.1e} {steps:6} {setup:10.1f} {seconds:8.1f} "
                    f"{1000 * seconds / max(steps, 1):8.1f} {megabytes:8.0f}  {status}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
