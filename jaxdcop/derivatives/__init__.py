"""The Jacobian and the Hessian of a problem with respect to x, dense or sparse."""
