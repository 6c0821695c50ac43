"""Whether the answers of a fit can be trusted."""
