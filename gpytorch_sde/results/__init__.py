"""The result of a fit as plain values, and the tables, predictions and files that are functions of it."""
