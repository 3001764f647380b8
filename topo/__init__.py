"""Networks: their description, their files, and ways to bring one up."""
