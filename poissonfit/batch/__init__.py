"""Many fits, toys, and the inference that needs toys."""
