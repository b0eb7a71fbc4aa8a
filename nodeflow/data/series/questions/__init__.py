"""What training, scoring and prediction show of a series, and what they ask for."""
