"""Tables, plots and the report, all drawn from a result's dataset."""
