"""The patent's density as written: fitting Gaussians, and integrating them."""
