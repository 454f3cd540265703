"""The estimators of images and cubes."""
