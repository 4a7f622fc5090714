"""The slide: how it drifts, and the marks and samples that lie on it."""
