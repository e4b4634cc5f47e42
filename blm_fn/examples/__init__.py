"""Short tutorials that run: `python -m blm_fn.examples [NAME] [--plots DIR]`."""
