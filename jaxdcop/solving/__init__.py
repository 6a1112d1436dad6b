"""`solve`, the two loops that repeat a method's step, and the environments that answer its queries."""
