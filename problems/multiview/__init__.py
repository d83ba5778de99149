"""Space-time reconstruction: from calibrated pictures to the inputs of reconstruct.prox, and on to meshes."""
