"""Tables of regions, profiles, moment maps and cuts."""
