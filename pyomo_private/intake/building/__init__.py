"""The steps of build_private: stand-ins, builds, a fit, placing it, and the last check."""
