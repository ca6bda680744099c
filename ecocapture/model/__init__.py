"""What a model declares, joined to a user's settings."""
