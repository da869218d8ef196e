"""Approximations of the Hessian, which AGD and conjugate gradients share."""
