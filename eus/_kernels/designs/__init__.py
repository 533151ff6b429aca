"""One kernel for each family of designs."""
