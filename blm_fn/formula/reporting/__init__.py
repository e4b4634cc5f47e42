"""Reporting: the tables and notes that are read off a posterior."""
