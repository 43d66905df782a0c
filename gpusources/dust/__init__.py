"""What dust emission says of mass: column density, spectra, core classes and the mass function."""
