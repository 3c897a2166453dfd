"""Find the rows that reach a model's layers, and refresh them. Nothing here knows a framework."""
