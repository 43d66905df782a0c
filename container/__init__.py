"""What builds and checks the container image. It needs only Python's standard library."""
