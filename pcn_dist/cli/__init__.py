"""The `pcn-dist` command line. `arguments` parses it, `commands` carries it out, and `main` joins the two."""
