K = dict(su=4.0, cap=0.0, kp=0.07, kg=0.15, force=0.02, rise=0.02, flat=1e-4)
