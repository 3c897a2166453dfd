"""The set-up of a fit, and the functions that need nothing more."""
