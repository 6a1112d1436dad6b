"""Optax learns what capacities to buy, through a batch of solves.

python experiments/learn_capacities.py

Three plants meet an hourly demand at least cost, and unmet demand is dear. Capacity costs
money too. The gradient of the running cost with respect to a capacity is its shadow price,
which `solve` gives by implicit differentiation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdcop as jd

FUEL = np.array([1.0, 2.0, 4.0])  # a plant's hourly cost is FUEL * output + output² / 10
RENT = np.array([2.0, 1.0, 0.3])  # per unit of capacity and hour
SHORTAGE = 12.0
DEMANDS = 10 + 4 * np.sin(np.linspace(0, 2 * np.pi, 8, endpoint=False)) + np.random.default_rng(0).normal(size=(6, 8))

# x is the three outputs, and then the unmet demand.
dispatch = jd.Problem(
    objective=lambda x, hour: FUEL @ x[:3] + jnp.sum(x**2) / 10 + SHORTAGE * x[3],
    inequalities=lambda x, hour: jnp.append(x[:3] - hour["capacity"], hour["demand"] - jnp.sum(x)),
    bounds=(np.zeros(4), np.full(4, 25.0)),
)


def hourly_cost(capacity: jax.Array) -> jax.Array:
    def one_day(demand: jax.Array) -> jax.Array:
        day = {"demand": demand, "capacity": jnp.tile(capacity, (len(demand), 1))}
        return jd.solve(dispatch, day, key=jax.random.key(0), evaluations=150).f

    return RENT @ capacity + jnp.mean(jax.vmap(one_day)(DEMANDS))


def learn(steps: int = 300) -> tuple[jax.Array, jax.Array]:
    optimizer, capacity = optax.adam(optax.cosine_decay_schedule(0.3, steps), b2=0.9), jnp.full(3, 2.0)

    @jax.jit
    def update(capacity: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array]:
        cost, gradient = jax.value_and_grad(hourly_cost)(capacity)
        change, state = optimizer.update(gradient, state)
        return jnp.maximum(optax.apply_updates(capacity, change), 0.01), state, cost

    capacity = capacity.astype(float)
    state = optimizer.init(capacity)
    for step in range(steps):
        capacity, state, cost = update(capacity, state)
        if step % 50 == 0 or step == steps - 1:
            print(f"step {step:>3}: cost {cost:.4f}, capacities {np.round(capacity, 3)}")
    return capacity, cost


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    learn()
