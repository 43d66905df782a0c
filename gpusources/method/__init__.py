"""The method, on arrays and in pixels. `paper` is the method as published, and `default` holds our departures."""
