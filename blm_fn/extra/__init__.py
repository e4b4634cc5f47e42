"""Thin layers over the core, one per optional dependency. Import the one you need by name."""
