"""Pictures of bodies in three dimensions."""
