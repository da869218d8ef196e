"""What a fitted additive estimator holds, and how it is read and exported."""
