"""Constants of the default method."""

import types

T = types.SimpleNamespace(
    curv=1.0, gsize=30.0, unit_min=1e-9, row_min=1e-2, row_cap=1.0, tau=3.0, theta_min=1e-2, onpath=10.0,
    narrow=0.5, cap=100.0, dualcap=1e10, dexp=0.575, kick=1.0, kicks=10, shift_down=5.0, shift_up=8.0,
    shift0=1e-2, short=1e-2, short_cost=10, patience=100, patience_al=200, dfac=0.01, kappa=10.0,
    al_tol=0.2, al_exit=1.0, mu_lin=0.2, mu_pow=1.5, funnel=100.0, spush=0.3, dual0=1.0, handover=1e-4,
    al_delta=0.1, push=0.1, far=1e2, thr=0.1, setbacks=2, local_steps=40, radius=1.0, keep=0.0, mu0=0.1,
    restarts=9, rescue_mu=10.0, rescues=1, branch_mu=1e-4, branches=8, mu_floor=1e-5, tighten=1e-2,
    recentre=1.0, leap=0.5,
    dgrow=1.0,
    damp=5.0,
    lpow=1.0, forget=1e-3, ppow=1.0,
    xdelta=100.0, bottom=1e10, hopeless=1e6, near_feasible=0.01,
    explode=1e4, al_until=1e-3, tolcap=10.0,
    soc=0.3, near_mu=1e-2, blind=1, convexify=3.0, rfloor=0.03, rhurry=0.1, rexact=1e-3, rend=1.0, styles=[(0,0.1,1,1,0.01),(0,0.003,0,0,1),(1,0.1,1,0,1),(0,3,1,0,1),(1,0.1,1,0,1)], sthr=0.15, ugrow=2.0, ucap=1e4, umu=1e-2, rexit=0.01, gn=1, rdelta=0.01, rmu=0.1, amu=0.1, rshift=1.0, rnear=0, rbranch=0, rpat=60, relax=0.0, relaxp=0.0, hurry=0.0, ydamp=0.0, mun=0.0, lm=0.01, lmpow=0.5, deep=1e-7, blow=30.0, gen=1.0, restore=2, skip=1e-7,
)  # fmt: skip
