"""Where plane sides touch each other or a rigid circle, in their present positions. Private."""
