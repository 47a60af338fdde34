"""The exchange in which each node sends one message to all its neighbours in each round."""
