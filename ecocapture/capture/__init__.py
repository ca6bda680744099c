"""Models of marked animals, one to a file."""
