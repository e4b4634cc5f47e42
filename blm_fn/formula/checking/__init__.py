"""What a fit's rows say of its model: each row given the others, and the report's checks."""
