"""What is tuned, and how the upper variable sets penalties and weights."""
