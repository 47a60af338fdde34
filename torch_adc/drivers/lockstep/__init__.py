"""The driver for simulations and torch.distributed, which applies each message at a fixed step."""
