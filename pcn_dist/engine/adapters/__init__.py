"""All that differs between an explicit network and a hooked model, behind one interface. See `dispatch`."""
