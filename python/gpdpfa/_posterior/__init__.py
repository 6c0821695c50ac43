"""From kept draws to factors, rates, intervals and diagnostics."""
