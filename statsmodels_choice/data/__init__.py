"""From a data frame to blocks of choice sets."""
