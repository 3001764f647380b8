"""What is known: switches, links, hosts and flows; how they are found, watched and aged."""
