"""Algorithms for hidden Markov models, on any array-API library.

The package has the forward algorithm, forward-backward smoothing, Viterbi decoding, sampling and
reverse-mode automatic differentiation. It works on arrays alone and knows no ecology.

Unless a docstring says otherwise, an array has three axes, ``(occasion, batch, row)``, and has
length 1 on any axis along which it does not vary. A row is one encounter history. The batch axis
holds sets of parameter values that are evaluated together. A cell is one non-zero element of the
initial, transition or event matrix, stored as such an array.
"""
