"""Populations, which say how a rule's parameters vary over people."""
