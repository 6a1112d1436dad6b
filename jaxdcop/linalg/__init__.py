"""Linear algebra that knows nothing of problems: sparse matrices, Cholesky factors, and a quadratic program."""
