"""How penalties are tuned: one, several in groups, by target, sparse, or by term."""
