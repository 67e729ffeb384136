"""What a pipeline is: the map from its sample to the images it returns. Knows no target."""
