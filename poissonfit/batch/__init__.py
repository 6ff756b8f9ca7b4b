"""Many fits, toys and the workers that run them."""
