"""Average marginal effects by deconvolution (Caetano, Caetano, Goff and Nielsen)."""
