"""What is not known in advance: forecasts, fitted processes and scenario trees."""
