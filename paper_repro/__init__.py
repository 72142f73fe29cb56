"""Every table and figure of the paper, recomputed with the public functions of elvjax."""
