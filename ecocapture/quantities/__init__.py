"""Everything that a fit estimates, as functions of its coordinates."""
