"""The results of a fit as tidy tables and as one HTML page."""
