"""What a fitted model implies: money values, elasticities, shares."""
