"""The studies that a review committee asks for. None shows anything of a signal in the data.

families.py    the conventional background functions, fitted to the curve
spurious.py    the signal that is fitted in a background-only template
own_choice.py  toys that each choose their own background, for the bias and the injection
whole.py       `review`, which runs them all
"""
