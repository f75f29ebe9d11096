"""Each method's settings, which a job carries to the sites. Nothing here imports Flower."""
