"""What is declared or detected of one column: its options, cycles and codes."""
