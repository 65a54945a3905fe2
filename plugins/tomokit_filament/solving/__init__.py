"""From strips to cross-sections: the search, the refinement, symmetry and polymorphs."""
