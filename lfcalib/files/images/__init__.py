"""Camera images, as counts. Every image that a user gives is read here."""
