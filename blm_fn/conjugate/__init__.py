"""The belief records and the verbs on them. Import them from `blm_fn` itself."""
