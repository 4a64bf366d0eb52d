"""From a model and a point, or a certificate, to a verdict. Nothing here knows how either was found."""
