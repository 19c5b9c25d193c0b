"""Interior fields, exports, plots and studies. They read results, nothing else. Private."""
