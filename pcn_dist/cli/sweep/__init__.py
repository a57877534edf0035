"""`pcn-dist sweep`: `plan` lists a grid's runs and checks them, and `jobs` trains each in a process of its own."""
