"""Each kind of response as it is read: numbers, categories, bounds and visits."""
