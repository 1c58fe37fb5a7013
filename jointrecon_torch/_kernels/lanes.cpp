// A few floats side by side, for blur.cpp, pet/rays.cpp and mri/windows.cpp.

#define INLINE __attribute__((always_inline)) inline
#define LAMBDA __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

typedef float Two __attribute__((vector_size(8)));
typedef float Four __attribute__((vector_size(16)));
typedef float Eight __attribute__((vector_size(32)));

template <typename Lanes> INLINE static Lanes load(const float* from) {
  Lanes lanes;
  __builtin_memcpy(&lanes, from, sizeof lanes);
  return lanes;
}

// sum + weight · term, rounded as torch's matrix products do it.
template <typename Lanes> INLINE static Lanes added(Lanes sum, float weight, Lanes term) {
#ifdef __FP_FAST_FMAF
  Lanes result;
  UNROLLED for (unsigned k = 0; k < sizeof sum / sizeof weight; k++)
    result[k] = __builtin_fmaf(weight, term[k], sum[k]);
  return result;
#else
  return weight * term + sum;
#endif
}
