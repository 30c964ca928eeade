"""Maximum likelihood for latent classes."""
