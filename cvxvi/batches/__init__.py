"""One problem at many values of its Parameters. Small models are solved as one block-diagonal model."""
