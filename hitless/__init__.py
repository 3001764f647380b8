"""The public Python interface of Hitless."""
