"""From the bytes of any file to named columns and numbered rows."""
