"""Time, memory and program size of `read_nl` as a file grows tenfold, and on a folder of files.

Usage: python benchmarks/reading.py [FOLDER]
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import jax

import degenjax as dj


def write_chain(path: Path, n: int) -> None:
    """min Σ (x_i − 1)² subject to x_i · exp(x_{i+1}) + 2 x_i = 1, with the sum written nested."""
    rows = range(n - 1)
    header = (
        f"g3 1 1 0\n {n} {n - 1} 1 0 {n - 1}\n {n - 1} 1\n 0 0\n {n} {n} {n}\n 0 0 0 1\n"
        f" 0 0 0 0 0\n {2 * (n - 1)} 0\n 0 0\n 0 0 0 0 0\n"
    )
    segments = [
        *(f"C{i}\no2\nv{i}\no44\nv{i + 1}\n" for i in rows),
        "O0 0\n",
        *(f"o0\no5\no1\nv{i}\nn1\nn2\n" for i in range(n)),
        "n0\nr\n" + "4 1\n" * (n - 1) + "b\n" + "3\n" * n,
        *(f"J{i} 2\n{i} 2\n{i + 1} 0\n" for i in rows),
    ]
    path.write_text(header + "".join(segments))


def timed_read(path: Path) -> tuple[float, int]:
    """The CPU seconds of reading, and the number of JAX operations in all of the functions."""
    start = time.process_time()
    model = dj.read_nl(path)
    seconds = time.process_time() - start
    problem, pairs = model.problem, model.problem.complementarity or ()
    sides = (pairs.variable, pairs.function) if isinstance(pairs, dj.Box) else pairs
    functions = [f for f in (problem.objective, problem.eq, problem.ineq, *sides) if f is not None]
    return seconds, len(jax.make_jaxpr(lambda x: [f(x) for f in functions])(model.x0).eqns)


def peak_bytes(path: Path) -> int:
    tracemalloc.start()
    try:
        dj.read_nl(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def growth() -> None:
    print(f"{'variables':>9} {'file MB':>8} {'CPU s':>7} {'peak MB':>8} {'operations':>10}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "chain.nl"
        for n in (500, 5_000, 50_000):
            write_chain(path, n)
            seconds, operations = timed_read(path)
            size, peak = path.stat().st_size / 1e6, peak_bytes(path) / 1e6
            print(f"{n:9} {size:8.2f} {seconds:7.2f} {peak:8.1f} {operations:10}")


def survey(folder: Path) -> None:
    results = {}
    for path in sorted([*folder.glob("*.nl"), *folder.glob("*.nl.gz")]):
        try:
            results[path.name] = timed_read(path)
        except ValueError as error:
            print(f"refused: {error}")
    if not results:
        raise SystemExit(f"{folder} holds no readable .nl file")
    print(f"{len(results)} files read")
    for column, unit in enumerate(("CPU seconds", "operations")):
        ranked = sorted((result[column], name) for name, result in results.items())
        (median, _), (most, name) = ranked[len(ranked) // 2], ranked[-1]
        print(f"{unit}: median {median:.3g}, most {most:.3g} ({name})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="read these files instead")
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    survey(folder) if folder else growth()
