"""Fitting: from a formula's columns, a noise and priors to a posterior."""
