"""Reads a job as JSON, and prints each method's forecasts and seconds.

It needs only statsforecast.
"""

import json
import sys
import warnings
from time import perf_counter

import numpy as np
from statsforecast.models import MSTL, AutoETS

warnings.simplefilter("ignore")
job = json.load(sys.stdin)
period = job["period"]
results = {}
# AutoETS drops a season of over 24 steps, so it gets the day of an hourly week.
methods = {
    "AutoETS": AutoETS(24 if period == 168 else period),
    "MSTL": MSTL([24, 168] if period == 168 else period),
}
for name, method in methods.items():
    start = perf_counter()
    means = [
        method.forecast(np.array(y, float), job["horizon"])["mean"].tolist() for y in job["series"]
    ]
    results[name] = means, perf_counter() - start
print(json.dumps(results))
