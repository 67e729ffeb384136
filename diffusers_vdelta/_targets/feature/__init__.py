"""`FeatureTarget`, and the segmenters that give it shares."""
