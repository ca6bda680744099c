"""From a likelihood to a fit: the optimum or posterior, and what the data can identify."""
