"""Find the peaks of an integrand by its derivatives, and fit a proposal to them."""
