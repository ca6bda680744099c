"""The term of encounter histories, which runs on the hidden Markov kernel."""
