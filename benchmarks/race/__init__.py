"""The parts of `speed.py`: a problem, the contenders, their tuning, and the report."""
