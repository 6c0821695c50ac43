"""As statsforecast_worker.py, for Amazon's pretrained Chronos-2. It needs chronos-forecasting."""

import json
import sys
from time import perf_counter

import torch
from chronos import Chronos2Pipeline

job = json.load(sys.stdin)
torch.set_num_threads(1)
pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
start = perf_counter()
series = [torch.tensor(y, dtype=torch.float32) for y in job["series"]]
quantiles = pipeline.predict(series, prediction_length=job["horizon"])
# It gives quantiles, whose average stands for the mean that deviance asks for.
means = [one[0].clamp(min=0).mean(dim=0).tolist() for one in quantiles]
print(json.dumps({"Chronos-2": (means, perf_counter() - start)}))
