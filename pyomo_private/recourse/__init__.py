"""Vars that the data's holder sets in private: their response, and its certificate."""
