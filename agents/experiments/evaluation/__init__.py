"""Compare policies on the same instances: `evaluate.py`, its tables and its report."""
