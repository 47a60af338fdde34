"""The asynchronous driver, for a swarm whose links come and go and whose steps never wait."""
