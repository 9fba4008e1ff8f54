"""What the user holds: tables, prediction and saving."""
