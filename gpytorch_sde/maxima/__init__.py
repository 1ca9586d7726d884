"""Maxima of the likelihood of one ordinary series: bounds, starts, the ladder of orders, and criteria."""
