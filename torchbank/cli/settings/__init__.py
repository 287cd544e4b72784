"""From options and from the tables that people write to banks and gains."""
