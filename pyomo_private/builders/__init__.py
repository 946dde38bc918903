"""Making the data of an existing model private: `build_private` and `declare_private`.

Start at the file of either name. fitting/ serves `build_private`.
"""
