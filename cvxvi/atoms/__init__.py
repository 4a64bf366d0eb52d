"""What users build expressions from, beside CVXPY's own atoms."""
