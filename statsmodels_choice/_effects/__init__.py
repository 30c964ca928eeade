"""Shares, elasticities, willingness to pay and consumer surplus."""
