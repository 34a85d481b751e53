"""Test a model of real data, read the diagnosis, take the suggestion, and test again."""

from pathlib import Path

import matplotlib.pyplot as plt
from statsmodels.datasets import star98

import pywrtest as wr

print("Mathematics results of 303 school districts in California, against their intake.\n")

schools = star98.load_pandas().data
schools["above"] = 100 * schools.NABOVE / (schools.NABOVE + schools.NBELOW)

result = wr.spec_test("above ~ LOWINC + PERASIAN + PERBLACK + PERHISP", schools, rng=1)
print(result)
result.plot()

print("\nTake the suggestion, and test again:\n")
print(wr.spec_test(result.suggestion, schools, rng=1))

picture = Path("build", "demo.png")
picture.parent.mkdir(exist_ok=True)
plt.savefig(picture)
print(f"\nThe picture of the first diagnosis is in {picture}.")
