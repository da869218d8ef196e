"""The upper objective: a held-out criterion plus a prior on the upper variable."""
