"""What a cell is expected to hold, and the answers that rest on it.

There are three expectations. The posterior's lives in `_posterior`. The chain runs the model on
from its last step. The blend follows each feature's own history, and is the default.
"""
