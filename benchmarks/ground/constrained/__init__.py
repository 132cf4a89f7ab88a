"""Problems with linear constraints between their parameters."""
