"""`Model` and `GPAR`: thin, over all the stages."""
