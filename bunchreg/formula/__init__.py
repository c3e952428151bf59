"""Formula text to design matrices. The only package that imports formulaic."""
