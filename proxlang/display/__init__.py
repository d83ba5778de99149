"""Models and results as HTML, for reports and notebooks. Whatever a user named is escaped on its way in."""
