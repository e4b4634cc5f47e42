"""The formula language: from a formula's text and a table to named columns."""
