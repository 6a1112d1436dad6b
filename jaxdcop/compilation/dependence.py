"""Which entries of a linear map's output may depend on which entries of its input.

The map is a jaxpr, such as that of a Jacobian-vector product. JAX has by then applied every derivative rule, so all
that is left is to follow the flow of data. The jaxpr is evaluated on sets in place of numbers, which is the method of
index domains (Griewank and Walther, Evaluating Derivatives, 2008, chapter 7).

Each entry of each array is one Python integer. It is 0 if the entry is known to be zero. Otherwise bit j + 1 says
that the entry may depend on input j, and bit 0 that it may be nonzero anyway. So a union is a bitwise or.
An array that depends on no input is an array of booleans, which is faster.

The result is conservative: every output of an operation that has no rule here depends on all of its inputs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdcop._support.tracers import is_traced
from jaxdcop.compilation.index_rules import MOVES, SET_RULES, VALUE_RULES, as_sets, union_of_all
from jaxdcop.compilation.jaxprs import (
    Equation,
    Jaxpr,
    Value,
    Variable,
    equations_of,
    inner_jaxprs,
    is_key,
    is_literal,
    opened,
)
from jaxdcop.compilation.rewriting import bind

_INPUTS_PER_PASS = 8192  # so that a set takes at most 1 KiB, however many inputs there are
_MOST_BYTES = 500_000_000  # that the sets of one array may take
_LARGE_ARRAY = 50  # entries for each input; a smaller array is always followed
_MOST_UNROLLED = 1_000_000  # equations of a `scan`, about ten seconds' work; a longer one is treated as a `while` loop
_MOST_FIXED_POINT_ROUNDS = 50
_CALLS = frozenset({"jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"})


class TooDense(Exception):
    """The pattern has more entries than were allowed, or would take too much memory to find."""


class _Array(NamedTuple):
    sets: np.ndarray
    value: np.ndarray | None = None  # if it is the same for all inputs


def dependence(jaxpr: Jaxpr, constants: Sequence[Value], most_entries: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns at which the matrix of a linear map may be nonzero, sorted by row.

    Args:
        jaxpr: has one vector as output, and is linear in its last argument, which is a vector too.
        constants: the values of its first arguments. Traced values, and the other arguments, may be anything.
        most_entries: beyond this many, raise `TooDense`.
    """
    *others, vector = opened(jaxpr).invars
    size = vector.aval.shape[0]
    arguments = [_constant(each) for each in constants] + [_unknown(each.aval) for each in others[len(constants) :]]
    interpreter = _Interpreter(max(_MOST_BYTES * 8 // min(size, _INPUTS_PER_PASS), _LARGE_ARRAY * size))
    rows = []
    columns = []
    for first in range(0, size, _INPUTS_PER_PASS):
        count = min(_INPUTS_PER_PASS, size - first)
        seeds = np.zeros(size, object)
        seeds[first : first + count] = [2 << bit for bit in range(count)]
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            (output,) = interpreter.run(jaxpr, [*arguments, _Array(seeds)])
        sets = [int(each) >> 1 for each in output.sets]
        most_entries -= sum(each.bit_count() for each in sets)
        if most_entries < 0:
            raise TooDense
        for row, members in enumerate(map(_members, sets)):
            rows += [row] * len(members)
            columns += [first + member for member in members]
    order = np.lexsort((columns, rows))
    return np.array(rows, np.int32)[order], np.array(columns, np.int32)[order]


def _members(bits: int) -> list[int]:
    members = []
    while bits:
        members.append(bits.bit_length() - 1)
        bits ^= 1 << members[-1]
    return members


def _unknown(like: Value) -> _Array:
    return _Array(np.broadcast_to(True, like.shape))


def _constant(value: Value) -> _Array:
    if is_traced(value) or is_key(value):
        return _unknown(value)
    value = np.asarray(value)
    if value.dtype == jax.dtypes.float0:
        return _Array(np.zeros(value.shape, bool))
    return _Array(np.asarray(value != 0), value)


def _either(arrays: Sequence[_Array]) -> _Array:
    return _Array(as_sets(functools.reduce(np.bitwise_or, (array.sets for array in arrays))))


class _Interpreter:
    def __init__(self, largest_array: int) -> None:
        self._largest_array = largest_array
        self._last_uses: dict[Jaxpr, dict[Variable, Equation]] = {}

    def run(self, jaxpr: Jaxpr, arguments: Sequence[_Array]) -> list[_Array]:
        body = opened(jaxpr)
        constants = map(_constant, getattr(jaxpr, "consts", ()))
        arrays = dict(zip((*body.constvars, *body.invars), (*constants, *arguments), strict=True))
        last_use = self._last_use(body)

        def read(variable: Variable) -> _Array:
            return (
                _constant(np.asarray(variable.val, variable.aval.dtype)) if is_literal(variable) else arrays[variable]
            )

        for equation in body.eqns:
            outputs = self._apply(equation, [read(variable) for variable in equation.invars])
            arrays.update(zip(equation.outvars, outputs, strict=True))
            for variable in equation.invars:
                if not is_literal(variable) and last_use.get(variable) is equation:
                    arrays.pop(variable, None)
        return [read(variable) for variable in body.outvars]

    def _last_use(self, body: Jaxpr) -> dict[Variable, Equation]:
        """After which equation each variable can be freed."""
        if body not in self._last_uses:
            uses = {each: equation for equation in body.eqns for each in equation.invars if not is_literal(each)}
            self._last_uses[body] = uses | {each: None for each in body.outvars if not is_literal(each)}
        return self._last_uses[body]

    def _apply(self, equation: Equation, inputs: list[_Array]) -> list[_Array]:
        name = equation.primitive.name
        types = [variable.aval for variable in equation.outvars]
        if name in _CALLS:
            return self.run(inner_jaxprs(equation)[0], inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "cond":
            return self._cond(equation, inputs)
        if name == "custom_linear_solve":
            return self._linear_solve(equation, inputs)
        if all(each.value is not None for each in inputs) and not equation.effects and "callback" not in name:
            return _computed(equation, [each.value for each in inputs])
        if name == "while":
            return self._while(equation, inputs)

        sets = [each.sets for each in inputs]
        depends = any(each.dtype == object for each in sets)
        if depends and any(each.size > self._largest_array for each in types):
            raise TooDense
        outputs = None
        if name in MOVES:
            outputs = MOVES[name](*sets, **equation.params)
        elif name in SET_RULES:
            outputs = SET_RULES[name](sets, [each.value for each in inputs], equation)
        if outputs is None:
            outputs = [union_of_all(sets)] * len(types)
        outputs = outputs if isinstance(outputs, list) else [outputs]
        return [_Array(_of_shape(as_sets(output), each.shape)) for output, each in zip(outputs, types, strict=True)]

    def _cond(self, equation: Equation, inputs: list[_Array]) -> list[_Array]:
        index, *operands = inputs
        branches = equation.params["branches"]
        if index.value is not None:
            return self.run(branches[int(np.clip(index.value, 0, len(branches) - 1))], operands)
        outcomes = [self.run(branch, operands) for branch in branches]
        return [_either(alternatives) for alternatives in zip(*outcomes, strict=True)]

    def _linear_solve(self, equation: Equation, inputs: list[_Array]) -> list[_Array]:
        """It runs its `solve` function. The inputs are the constants of its four functions, then the right side."""
        lengths = equation.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        return self.run(equation.params["jaxprs"].solve, inputs[first : first + lengths.solve] + inputs[sum(lengths) :])

    def _while(self, equation: Equation, inputs: list[_Array]) -> list[_Array]:
        first = equation.params["cond_nconsts"]
        last = first + equation.params["body_nconsts"]
        body = equation.params["body_jaxpr"]
        return self._fixed_point(lambda carry: self.run(body, inputs[first:last] + carry), inputs[last:], inputs)

    def _scan(self, equation: Equation, inputs: list[_Array]) -> list[_Array]:
        body = equation.params["jaxpr"]
        length = equation.params["length"]
        constants, carry, sliced = _scan_operands(equation, inputs)
        stacked_types = [variable.aval for variable in equation.outvars[len(carry) :]]
        if length == 0:
            return carry + [_unknown(each) for each in stacked_types]
        if length * sum(1 for _ in equations_of(body)) > _MOST_UNROLLED:
            any_slice = [_Array(as_sets(np.bitwise_or.reduce(each.sets, axis=0))) for each in sliced]
            carry = self._fixed_point(lambda carry: self.run(body, constants + carry + any_slice), carry, inputs)
            any_output = self.run(body, constants + carry + any_slice)[len(carry) :]
            return carry + [_Array(np.broadcast_to(each.sets, (length, *each.sets.shape))) for each in any_output]

        steps: list[Value] = [None] * length
        for step in reversed(range(length)) if equation.params["reverse"] else range(length):
            slices = [_Array(sets[step, ...], None if value is None else value[step, ...]) for sets, value in sliced]
            outputs = self.run(body, constants + carry + slices)
            carry = outputs[: len(carry)]
            steps[step] = outputs[len(carry) :]
        return carry + [_stacked(slices) for slices in zip(*steps, strict=True)]

    def _fixed_point(
        self, step: Callable[[list[_Array]], list[_Array]], carry: list[_Array], inputs: list[_Array]
    ) -> list[_Array]:
        """What the carry of a loop may be after any number of steps."""
        carry = [_Array(each.sets) for each in carry]
        for _ in range(_MOST_FIXED_POINT_ROUNDS):
            grown = [_either(pair) for pair in zip(carry, step(carry), strict=False)]
            if all(np.array_equal(old.sets, new.sets) for old, new in zip(carry, grown, strict=True)):
                return carry
            carry = grown
        everything = union_of_all([each.sets for each in inputs])
        return [_Array(np.broadcast_to(everything, each.sets.shape)) for each in carry]


def _scan_operands(equation: Equation, inputs: list[_Array]) -> tuple[list[_Array], list[_Array], list[_Array]]:
    """The constants, the carry, and the arrays that are sliced."""
    params = equation.params
    if "ft_in" in params:
        constants, carry = (len(part) for part in params["ft_in"].unpack()[:2])
    else:
        constants = params["num_consts"]
        carry = params["num_carry"]
    return inputs[:constants], inputs[constants : constants + carry], inputs[constants + carry :]


def _stacked(slices: Sequence[_Array]) -> _Array:
    values = [each.value for each in slices if each.value is not None]
    return _Array(np.stack([each.sets for each in slices]), np.stack(values) if len(values) == len(slices) else None)


def _of_shape(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _computed(equation: Equation, values: list[Value]) -> list[_Array]:
    """Evaluate an equation whose inputs are all known. NumPy does the common ones, since JAX would compile each."""
    name = equation.primitive.name
    types = [variable.aval for variable in equation.outvars]
    if any(is_key(each) or each.dtype == jax.dtypes.float0 for each in types):
        return [_unknown(each) for each in types]
    rule = MOVES.get(name) or VALUE_RULES.get(name)
    outputs = rule(*values, **equation.params) if rule and all(math.prod(each.shape) for each in types) else None
    if outputs is None:
        outputs = bind(equation, values)
    outputs = outputs if isinstance(outputs, list) else [outputs]
    return [
        _constant(_of_shape(np.asarray(output, each.dtype), each.shape))
        for output, each in zip(outputs, types, strict=True)
    ]
