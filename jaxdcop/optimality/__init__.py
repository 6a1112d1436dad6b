"""Local optimality: the KKT conditions, the certificate, the active set, and the derivatives of a solution."""
