"""The one mechanism under all recipes: Flower apps, simulation, deployment and prediction."""
