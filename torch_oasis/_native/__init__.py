"""The compiled CPU core, and what it can be asked to compute."""

from .formula import Formula, Profile

__all__ = ["Formula", "Profile"]
