"""The clustering particle swarm optimizer (CPSO).

Clustering divides the particles into small swarms (`swarms.py`). A particle's pbest is the best point that it has
visited, and a swarm's gbest is the best point that the swarm has found. With r1, r2 ~ U(0, 1) for each coordinate,

    v ← ω v + η (r1 (pbest − x) + r2 (gbest − x)),        x ← x + v,

where the inertia ω falls from 0.6 to 0.3 over an environment, and η = 1.7. When a pbest improves, the gbest learns from
it: each coordinate of the pbest is tried in the gbest, and stays if that is better. Overlapping swarms merge, an
overcrowded swarm loses its worst particles, and a converged swarm is removed and its gbest archived.

This is a reconstruction of Yang and Li (2010), under the feasibility order. The constrained version that Hamza, Sarker
and Essam (2020) ran was not available. Our departures give every step one evaluation for each particle:

- Updates are synchronous. When several trials improve a gbest in one step, it takes the best.
- A particle whose pbest improved spends its next D evaluations on the gbest's learning, and then moves on.
- Particles without a swarm try random points. When no swarm is left, they are clustered anew.
- With equalities, a swarm whose gbest is feasible draws r1 and r2 once for each particle.
"""
