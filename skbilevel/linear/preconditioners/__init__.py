"""Stand-ins for the Hessian, which AGD and conjugate gradients share."""
