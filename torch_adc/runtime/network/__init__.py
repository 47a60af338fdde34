"""From rounds of messages between nodes down to the transport's bytes between ranks."""
