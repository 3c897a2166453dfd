"""Collectives, memory, precision, storage and checks, which everything else stands on."""
