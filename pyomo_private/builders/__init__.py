"""Making the data of an existing model private: `build_private` and `declare_private`.

Start at the file of either name. fitting/ and mirrors.py serve `build_private`, and
extension.py is their part in a release.
"""
