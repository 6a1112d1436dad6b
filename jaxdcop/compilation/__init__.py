"""The compilation cache, and every use of a JAX feature that may change between its releases.

| Module | Its job |
|---|---|
| `snapshot` | trace a user's function once, as code and data |
| `detaching`, `conversions` | make that trace independent of the user's arrays and rules, and of JAX's old copies |
| `identity` | tell whether two traces, or two lowered programs, are the same |
| `modes` | try which derivatives a function has |
| `executables`, `memory`, `disk` | compile a function, and cache the executable in memory and on disk |
| `jaxprs`, `rewriting` | read a jaxpr, and evaluate it with some equations replaced |
| `dependence`, `index_rules` | find which entries of a linear function's output depend on which inputs |
| `callbacks` | call Python from compiled code without losing precision |
| `packing` | pass a pytree to an executable as one array |

After an upgrade of JAX, look here first.
"""
