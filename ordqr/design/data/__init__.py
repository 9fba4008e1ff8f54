"""Users' tables and columns: their types, levels, groups, weights and survey design."""
