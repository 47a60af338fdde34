"""Implements the exchange of a shared model among members that come and go, and never wait."""
