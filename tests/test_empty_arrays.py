"""No solver makes the operation on empty arrays that `_support.trees.concatenate` is there to avoid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdcop as jd


def operations(operation):
    for region in operation.regions:
        for block in region.blocks:
            for inner in block.operations:
                yield inner.operation
                yield from operations(inner.operation)


def is_empty(value):
    return 0 in value.type.shape


def ends_in_an_empty_part(value):
    """Whether it is a concatenation whose last part is empty, or a slice of one."""
    source = getattr(value.owner, "operation", None)
    if source is not None and source.name == "stablehlo.slice":
        return ends_in_an_empty_part(source.operands[0])
    return source is not None and source.name == "stablehlo.concatenate" and is_empty(list(source.operands)[-1])


def harmful_slices(function, *arguments):
    module = jax.jit(function).lower(*arguments).compiler_ir()
    slices = (each for each in operations(module.operation) if each.name == "stablehlo.slice")
    return [str(s.location)[:600] for s in slices if is_empty(s.results[0]) and ends_in_an_empty_part(s.operands[0])]


def test_the_operation_is_recognised():
    assert harmful_slices(lambda a, b: jnp.split(jnp.concatenate([a, b]), [3]), np.ones(3), np.ones(0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["none", "inequalities", "equalities"])
@pytest.mark.parametrize("solver", ["newton", "hybrid", "niching[tolerance=auto]"])
def test_a_solve_and_its_gradient_do_not_have_it(solver, kind):
    options = {} if kind == "none" else {kind: lambda x, p: x[:1] - p}
    integers = None if solver == "newton" else [True, False]
    problem = jd.Problem(lambda x, p: jnp.sum((x - p) ** 2), x0=np.zeros(2), integers=integers, **options)

    def total(schedule):
        return jd.solve(problem, schedule, solver=solver, key=jax.random.key(0)).x.sum()

    assert not harmful_slices(jax.grad(total), np.ones(2))
