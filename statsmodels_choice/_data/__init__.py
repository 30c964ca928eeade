"""From a formula and a frame to checked blocks of choice sets."""
