"""The models' tensors: which there are, where they lie, and what the user has done to them."""
