"""The evaluation of Acharya, Ghosh and Zhou (AISTATS 2015), through the public API."""
