"""The methods that `solve` and `sweep` accept, and what is needed to write another.

The methods of Izmailov and Solodov, except `NewtonLagrange`, write pairs as `G >= 0`, `H >= 0` and
`⟨G, H⟩ <= 0` (`ProjectedNewton`: `= 0`), with multipliers λ_G, λ_H and λ₀. They return
`g = λ_G − λ₀ H` and `h = λ_H − λ₀ G`. To start from given λ, pass those `g` and `h` as
`multipliers`, and λ₀ as the option `product_multiplier`.

Starts are moved into the bounds. The SQP methods stay there, but the Newton methods treat bounds as
inequalities. Their steps, like the active-set steps, cost one dense linear system, and
`ProjectedNewton` adds one SVD for each run. Active-set steps leave out constraints that depend on
others to rounding error.

An SQP step solves a QP by a dense active-set method. That descends from the feasible point of least
norm, so of several local solutions it finds one near zero. Each pivot factors anew, which suits
tens of variables and is slow for many hundreds.
"""

from degenjax._engine._method import Method, State
from degenjax._model._form import Iterate, StandardForm
from degenjax.methods._active_set._elastic_sqp import ElasticSQP
from degenjax.methods._active_set._hybrid import ActiveSetHybrid
from degenjax.methods._active_set._newton import ActiveSetNewton
from degenjax.methods._augmented_lagrangian._method import AugmentedLagrangian
from degenjax.methods._hybrid import Hybrid
from degenjax.methods._m_stationary._method import MStationaryNewton
from degenjax.methods._newton_lagrange._method import NewtonLagrange
from degenjax.methods._newton_lagrange._semismooth_newton import SemismoothNewton
from degenjax.methods._newton_lagrange._sqp import SQP
from degenjax.methods._projected_newton._method import ProjectedNewton

__all__ = [
    "SQP",
    "ActiveSetHybrid",
    "ActiveSetNewton",
    "AugmentedLagrangian",
    "ElasticSQP",
    "Hybrid",
    "Iterate",
    "MStationaryNewton",
    "Method",
    "NewtonLagrange",
    "ProjectedNewton",
    "SemismoothNewton",
    "StandardForm",
    "State",
]
