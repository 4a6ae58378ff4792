"""Lead fields: what the sensors see of a current in the head."""
