"""A leader who chooses Parameters, knowing the equilibrium that follows.

`leader.py` is the public class. It compiles the problem to a mathematical program with equilibrium
constraints (`mpec.py`), which `search.py` solves from several starts.
"""
