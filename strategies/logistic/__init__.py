"""Logistic regression at the coordinator."""
