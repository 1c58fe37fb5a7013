"""The paper's comparison of methods, and a study of lesions that only PET shows."""
