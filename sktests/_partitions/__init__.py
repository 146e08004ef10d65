"""Runs code that was written for rows in memory on the partitions of a Dask frame.

In each pass, every partition runs the whole computation. Where that needs a sum over
all rows, the partition logs its share and goes on with the sum from the pass before.
Dask adds the logs up. A pass whose sums are those that it assumed has the exact result,
so the passes are as many as the longest chain of sums that depend on one another, plus
one. No partition stays in memory between passes.
"""
