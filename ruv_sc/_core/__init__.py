"""The mathematics. Arrays in, arrays out: nothing here imports anndata, pandas or matplotlib."""
