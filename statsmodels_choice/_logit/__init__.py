"""The conditional, nested and regret logit."""
