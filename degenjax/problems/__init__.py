"""Degenerate problems from the literature, with their solutions and multipliers.

The `is2009` and `is2004` examples write pairs as a nonlinear program, with the inequalities
`[ineq; −G; −H]` and a product `G·H`, so that the paper's multipliers apply. The product is the last
inequality in `is2009` and the equality in `is2004`. Where a paper has no box of random starts,
`Example.box` reaches 10 around the solutions.

Free constants are set as follows: `is2004-4.1` has a = (1, 2), `hmw2021-6.1` has c = 0.1,
`hmw2021-7.3` has ε = 0.2, and `hmw2021-7.4` is `obstacle(4)`.

The library differs from the text of Izmailov and Solodov (2009) in these examples:

- 2.3: SOSC needs λ₁ in (1, 2).
- 4.4, 4.10: There are infinitely many local minimizers. `solutions` has the first 200 nonzero ones,
  and the first 50.
- 4.9: Every (t, 0) with t > 0 is a local minimizer too.
- 4.10: The objective has +x₁. With −x₁ it is unbounded; the listed minimizers hold for both.
- 4.14: The first multiplier is 1/2.
- 4.15: There are three local minimizers, and the global one is (2, 0).
- 4.17: Three lines through the origin are optimal.
- 4.21: The critical multipliers are (2, −2) and (−6, 6). Six more minimizers lie within distance 6,
  one of them just outside the start box, and others lie beyond.
- 4.22: The multipliers have five entries, with μ₃ = μ₄ = 0.
- 4.23: The pair is 0 ≤ −x₂ ⊥ −(x₁ + x₂) ≥ 0.
- 4.24: The product is x₂x₃, which makes it `scholtes4`.
"""

from degenjax.problems._catalog import get, names
from degenjax.problems._critical import CriticalSet
from degenjax.problems._example import Example
from degenjax.problems._other_papers import obstacle

__all__ = ["CriticalSet", "Example", "get", "names", "obstacle"]
