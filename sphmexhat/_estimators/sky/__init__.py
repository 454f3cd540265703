"""The estimators of HEALPix maps, and their inputs."""
