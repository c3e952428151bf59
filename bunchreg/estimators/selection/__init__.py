"""Selection with a censored selection rule (Fernández-Val, van Vuuren and Vella)."""
