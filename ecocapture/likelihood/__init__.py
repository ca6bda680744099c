"""The likelihood: a sum of terms, one for each source of data."""
