"""The exchange in which the two ends of a link send each other one message in each turn."""
