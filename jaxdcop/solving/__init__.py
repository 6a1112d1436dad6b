"""`solve`, and the loops that repeat a method's step.

`solve` checks the arguments, and `dispatch` picks a loop. `compiled_loop` is one JAX computation, which studies use
too. `python_loop` calls small executables, which many problems can share. `environments` answers the queries of both.
"""
