"""The correction of Caetano, Caetano and Nielsen (2020), its bounds and its checks."""
