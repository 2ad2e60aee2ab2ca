"""adapt: the data choose the window, and how tightly each mode is constrained."""
