"""Information criteria."""

import math
from numbers import Real
from typing import Any

CRITERIA = ("AIC", "AICc", "QAIC", "QAICc", "BIC")


def small_sample_term(k: float, n: float) -> float:
    """Return what AICc adds to AIC, for ``k`` parameters and a sample size of ``n``."""
    return 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.inf


def criteria(loglik: float, k: float, n: float, c_hat: float = 1.0) -> dict[str, float]:
    """Return each of the `CRITERIA`, for ``k`` parameters and a sample size of ``n``.

    The overdispersion factor ĉ is not counted as a parameter, as in Program MARK.
    """
    aic, qaic = -2 * loglik + 2 * k, -2 * loglik / c_hat + 2 * k
    extra = small_sample_term(k, n)
    bic = -2 * loglik / c_hat + k * math.log(n)
    return dict(zip(CRITERIA, (aic, aic + extra, qaic, qaic + extra, bic), strict=True))


def check_c_hat(c_hat: Any) -> float:
    """Return the overdispersion factor ĉ as a float, and refuse one below 1."""
    if not (isinstance(c_hat, Real) and 1 <= float(c_hat) < math.inf):
        raise ValueError(
            f"c_hat={c_hat!r} cannot be used. Give a number from 1 up; where the estimate is "
            "below 1, the convention is to use 1."
        )
    return float(c_hat)
