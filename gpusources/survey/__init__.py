"""Many runs: tiles, batches and completeness trials, in turn or on Dask."""
