"""Reads raw tables: their containers, their text, and what each column means."""
