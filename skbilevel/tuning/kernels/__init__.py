"""The search over a kernel model: its penalty, length scales and epsilon."""
