"""The Jolly-Seber analysis by sex of the Mille Lacs walleye: table 3.2 of Challenger (2010)."""

from ecocapture import Param, SuperpopSexUncertain
from ecocapture.datasets import load_walleye

model = SuperpopSexUncertain(
    phi=Param(index=[[0, 1, 2, 3, 2], [3, 4, 5, 6, 5]]),  # males, females
    p="~ sex * time",
    delta=Param(index=[[0, 1, 0, 1, 0, 1], [2, 3, 2, 3, 2, 3]]),  # spring and summer
    pi=Param(index=[0, 1, 1, 1, 1, 1]),
    pent=Param("~ time", fixed={"time in (2, 4, 6)": 0}),  # no recruits in summer
    on_conflict="male",  # 93 fish were recorded as both sexes
).fit(load_walleye())
print(model.summary())
