"""The hidden-Markov kernel: arrays in, arrays out, on any array-API library.

Every array has three axes, ``(occasion, batch, row)``, and has length 1 on an axis
along which it does not vary.
"""
