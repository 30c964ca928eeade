"""From the text of a formula to the recipe of a design matrix."""
