"""From a PET scanner's counts to a channel.

`scan.py` has the value that holds a scan, and `corrections.py` the functions that add to its model. The rest is the
arithmetic behind those two.
"""
