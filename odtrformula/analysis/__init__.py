"""One run of `Model.fit`: check the request, fit, estimate and assemble the result."""
