"""The benchmark of time to a target loss on wide-area links, against other packages."""
