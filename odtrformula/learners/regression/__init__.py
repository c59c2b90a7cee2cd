"""Unpenalised linear, logistic and multinomial regression."""
