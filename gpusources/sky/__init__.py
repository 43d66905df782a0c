"""The words that inputs and outputs share: constants, the working grid, and the facts of a band."""
