"""Checks of users' arguments, made once at the boundary. Internal."""
