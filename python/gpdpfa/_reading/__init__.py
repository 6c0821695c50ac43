"""From files and frames to a `Dataset`; `gpdpfa.io` has the public names."""
