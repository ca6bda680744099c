"""One year's change in the distribution of a whole total, by its generating function."""

import math
from collections.abc import Sequence
from typing import Any

from ecocapture.hmm.autodiff import sum_like
from ecocapture.hmm.backend import Array, zeros

# The transform leaves rounding errors of about this size, of either sign, in every probability.
ROUNDING = 1e-15


class YearlyChange:
    """The `wide.Operator` that takes the probabilities of each total to the next year's.

    The new total is binomial survivors, Poisson young, Poisson immigrants and a known number. The
    inputs are their four rates: survival, young for each animal, mean immigrants, and that number.
    The generating function is taken at ``n_roots`` roots of unity, and an inverse Fourier transform
    gives the probabilities. ``angles`` are those of the first half of the roots.
    """

    def __init__(self, xp: Any, angles: Array, n_totals: int, n_roots: int) -> None:
        self.xp, self.n_totals, self.n_roots = xp, n_totals, n_roots
        self._log_z = xp.astype(angles, xp.complex128) * 1j
        self._z_less_1 = xp.exp(self._log_z) - 1
        # Each of these roots also stands for its conjugate, unless it is real.
        is_real = xp.abs(xp.sin(angles)) < 1 / n_roots
        self._weights = (2 - xp.astype(is_real, xp.float64)) / n_roots
        self._totals = xp.cumulative_sum(zeros(xp, (1, 1, n_totals), angles) + 1, axis=2)
        self._last: tuple[Array, Array, Array, _Powers] | None = None

    def _one_animal(self, survival: Array, births: Array) -> tuple[Array, "_Powers"]:
        """Return the generating function of an animal's young, and the powers of all it leaves."""
        # Rates that are constant in time come as the same arrays in every year.
        if self._last is None or self._last[0] is not survival or self._last[1] is not births:
            young = self.xp.exp(births[..., 0] * self._z_less_1)
            each = (1 + survival[..., 0] * self._z_less_1) * young
            self._last = survival, births, young, _Powers(self.xp, each, self.n_totals)
        return self._last[2:]

    def _from_outside(self, immigrants: Array, added: Array) -> Array:
        """Return the generating function of the animals that join."""
        whole = self.xp.round(added[..., 0])
        return self.xp.exp(immigrants[..., 0] * self._z_less_1 + whole * self._log_z)

    def apply(self, x: Array, inputs: Sequence[Array]) -> Array:
        xp, (_, powers) = self.xp, self._one_animal(*inputs[:2])
        spectrum = powers.polynomial(x[..., 0]) * self._from_outside(*inputs[2:])
        chances = xp.fft.irfft(spectrum, n=self.n_roots, axis=2)[:, :, : self.n_totals, None]
        return xp.where(chances > 0, chances, 0.0) + ROUNDING

    def pull_back(
        self, g: Array, x: Array, inputs: Sequence[Array], wanted: Sequence[int]
    ) -> list[Array]:
        xp, (young, powers) = self.xp, self._one_animal(*inputs[:2])
        to_spectrum = xp.conj(xp.fft.rfft(g[..., 0], n=self.n_roots, axis=2)) * self._weights
        to_polynomial = to_spectrum * self._from_outside(*inputs[2:])
        # As x sums to 1, adding ROUNDING is linear in it too.
        gradients = [
            powers.sums(to_polynomial)[..., None] + ROUNDING * xp.sum(g, axis=2)[..., None]
        ]
        to_rates, slope = to_polynomial * self._z_less_1, None
        for k in wanted:
            if k == 2:
                change = powers.polynomial(x[..., 0])
            else:
                if slope is None:
                    slope = powers.polynomial(x[:, :, 1:, 0] * self._totals[:, :, :-1])
                change = slope * (young if k == 0 else powers.base)
            total = xp.sum(xp.real(to_rates * change), axis=2, keepdims=True)
            gradients.append(sum_like(xp, total[..., None], inputs[k].shape))
        return gradients


class _Powers:
    """The first ``n`` powers of a ``(1, point, root)`` array, held as two tables of about √n.

    Power ``a * width + b`` is ``high[a] * low[b]``, so a sum over the powers is a matrix product
    (Paterson and Stockmeyer's way to evaluate a polynomial).
    """

    def __init__(self, xp: Any, base: Array, n: int) -> None:
        self.xp, self.base, self.n = xp, base, n
        width = 2 ** round(math.log2(n) / 2)
        self._low, stride = self._table(base[:, :, None, :], width)
        self._high, _ = self._table(stride, -(-n // width))

    def _table(self, base: Array, length: int) -> tuple[Array, Array]:
        """Return ``length`` powers on a new axis, and the next power if that is a power of 2."""
        table = self.xp.ones_like(base)
        while (n_missing := length - table.shape[2]) > 0:
            more = table[:, :, : min(n_missing, table.shape[2]), :] * base
            table, base = self.xp.concat([table, more], axis=2), base * base
        return table, base

    def polynomial(self, coefficients: Array) -> Array:
        """Return the polynomial with these ``(1, point, power)`` coefficients, at each root."""
        xp, (_, n_points, n) = self.xp, coefficients.shape
        shape = (1, n_points, self._high.shape[2], self._low.shape[2])
        padding = zeros(xp, (1, n_points, shape[2] * shape[3] - n), coefficients)
        square = xp.reshape(xp.concat([coefficients, padding], axis=2), shape)
        return xp.sum((xp.astype(square, xp.complex128) @ self._low) * self._high, axis=2)

    def sums(self, weights: Array) -> Array:
        """Return, for each power, the real part of its weighted sum over the roots."""
        xp = self.xp
        square = xp.real((self._high * weights[:, :, None, :]) @ xp.matrix_transpose(self._low))
        return xp.reshape(square, (1, square.shape[1], -1))[:, :, : self.n]
