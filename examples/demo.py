"""Fit a model, test it, read the diagnosis, mend the model, and test again."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pywrtest as wr

print("Simulated crops: water and nitrogen help each other, and sun makes the yield more variable.")
print("The first model knows neither.\n")

rng = np.random.default_rng(1)
farm = pd.DataFrame(rng.uniform(0, 2, (300, 4)), columns=["water", "nitrogen", "sun", "lime"])
farm["crop"] = farm.sum(axis=1) + farm.water * farm.nitrogen + rng.normal(0, 0.3 + 0.4 * farm.sun)

result = wr.spec_test("crop ~ water + nitrogen + sun + lime", farm, rng=1)
print(result)
result.plot()

print("\nThe departures with the most evidence:\n")
print(result.components[["component", "pvalue"]].head(3).to_string(index=False))

print("\nAdd the interaction, and test again:\n")
print(wr.spec_test("crop ~ water * nitrogen + sun + lime", farm, rng=1))

picture = Path("build", "demo.png")
picture.parent.mkdir(exist_ok=True)
plt.savefig(picture)
print(f"\nThe picture of the first diagnosis is in {picture}.")
