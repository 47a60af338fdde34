"""The benchmark of held-out loss against bytes sent, for language models."""
