"""The methods that `solve` and `sweep` accept, and what is needed to write another."""

from degenjax._form import Iterate, StandardForm
from degenjax.methods._active_set_hybrid import ActiveSetHybrid
from degenjax.methods._active_set_newton import ActiveSetNewton
from degenjax.methods._augmented_lagrangian import AugmentedLagrangian
from degenjax.methods._base import Method, State
from degenjax.methods._elastic_sqp import ElasticSQP
from degenjax.methods._hybrid import Hybrid
from degenjax.methods._m_stationary_newton import MStationaryNewton
from degenjax.methods._newton_lagrange import NewtonLagrange
from degenjax.methods._projected_newton import ProjectedNewton
from degenjax.methods._semismooth_newton import SemismoothNewton
from degenjax.methods._sqp import SQP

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
