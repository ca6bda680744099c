"""A population of individual geese, simulated with no code of the package.

Each year at the census a bird may be caught and marked, or seen again; and it may be counted, and
classified by age. It then lives through the two halves of the year. Adults that live to the middle
lay, and their young join at the next census. A marked bird that dies may be found.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Geese:
    """The true values. Slopes are for each bird above ``usual``; SDs are of year effects."""

    phi: tuple[float, float] = (0.4, 1.7)
    phi_slope: float = -0.004
    phi_sd: tuple[float, float] = (0.0, 0.0)
    phi_correlation: float = 0.0
    f: float = -0.95
    f_slope: float = -0.004
    f_sd: float = 0.0
    p: float = 0.6
    r: float = 0.0
    usual: float = 200.0
    first: tuple[int, int] = (25, 65)
    marked_share: float = 1.0
    classified_share: float = 0.5

    def rates(self, total, rng):
        """Return one year's survival of young and adults, and young for each adult."""
        a, b, c = rng.standard_normal(3)
        effects = a, self.phi_correlation * a + np.sqrt(1 - self.phi_correlation**2) * b
        above = total - self.usual
        phi = expit(np.add(self.phi, np.multiply(self.phi_sd, effects)) + self.phi_slope * above)
        return phi, np.exp(self.f + self.f_slope * above + self.f_sd * c)

    def study(self, rng, n_years=20, n_later=0):
        """Return a study's tables, and the true total and rates of its years and later ones."""
        birds = [{"stage": s, "seen": {}} for s, n in enumerate(self.first, 1) for _ in range(n)]
        everyone, counts, classified, truth = list(birds), [], [], []
        for t in range(n_years + n_later):
            if t < n_years:
                caught, counted, aged = rng.random((3, len(birds)))
                for bird, chance in zip(birds, caught, strict=True):
                    if chance < self.p:
                        bird["seen"][t] = str(bird["stage"])
                stages = [
                    b["stage"]
                    for b, u in zip(birds, aged, strict=True)
                    if u < self.classified_share
                ]
                counts.append({"time": t + 1, "count": (counted < self.p).sum()})
                classified.append(
                    {"time": t + 1, "classified": len(stages), "young": stages.count(1)}
                )
            phi, f = self.rates(len(birds), rng)
            truth.append({"time": t + 1, "N": len(birds), "phi_1": phi[0], "phi_2": phi[1], "f": f})
            survivors, n_young = [], 0
            for bird, (early, late, found) in zip(birds, rng.random((len(birds), 3)), strict=True):
                half = np.sqrt(phi[bird["stage"] - 1])
                if bird["stage"] == 2 and early < half:
                    n_young += rng.poisson(f)
                if early < half and late < half:
                    bird["stage"] = 2
                    survivors.append(bird)
                elif bird["seen"] and found < self.r:
                    bird["seen"][t + 1] = "D"
            young = [{"stage": 1, "seen": {}} for _ in range(n_young)]
            birds, everyone = survivors + young, everyone + young
        marked = [b["seen"] for b in everyone if b["seen"] and rng.random() < self.marked_share]
        X = pd.DataFrame({"ch": ["".join(s.get(t, "0") for t in range(n_years)) for s in marked]})
        tables = {"X": X, "counts": pd.DataFrame(counts), "classified": pd.DataFrame(classified)}
        return tables, pd.DataFrame(truth)


def as_marked(X):
    """Return histories of 0 and 1, with the stage at marking."""
    stage = X["ch"].str.lstrip("0").str[0].astype(int)
    return pd.DataFrame({"ch": X["ch"].str.replace("2", "1"), "stage": stage})
