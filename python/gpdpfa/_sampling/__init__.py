"""Settings, the compiled core, chains, and the run that advances them."""
