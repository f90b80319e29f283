"""Power spectra and autocorrelations."""
