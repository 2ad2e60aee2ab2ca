"""The Legendre background and the window as zfit objects."""
