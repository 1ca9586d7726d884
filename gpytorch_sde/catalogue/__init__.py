"""Fits of whole catalogues: from disk to disk in bounded memory, on one machine or on a Dask cluster.

One process, the driver, does all reading and writing. It deals the rows into buckets on disk by id
(`buckets`), cuts each bucket into parts (`sources`), has workers fit them (`tasks`), and writes each part's
results as one file (`store`). Every step depends on the input and the options alone, so a part's file is
the same whenever and wherever it is made, and resuming is making the files that are missing
or damaged.
"""
