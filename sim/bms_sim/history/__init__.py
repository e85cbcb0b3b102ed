"""Pack histories: months of ordinary use of a pack whose electrodes, wear, charger and sensors are drawn at random."""
