"""The paper's figures and worked studies, through the public API alone."""
