"""Estimators: how each kind of population is fitted, under any rule."""
