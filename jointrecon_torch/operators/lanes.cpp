// A few floats side by side, for sparse.cpp and pet/rays.cpp.

#define INLINE __attribute__((always_inline)) inline

typedef float One __attribute__((vector_size(4)));
typedef float Two __attribute__((vector_size(8)));
typedef float Four __attribute__((vector_size(16)));
typedef float Eight __attribute__((vector_size(32)));
typedef float Sixteen __attribute__((vector_size(64)));

// sum + weight · term, rounded as `embedding_bag` does it.
template <typename Lanes> INLINE static Lanes added(Lanes sum, float weight, Lanes term) {
#ifdef __FP_FAST_FMAF
  Lanes result;
#pragma GCC unroll 16
  for (unsigned k = 0; k < sizeof sum / sizeof weight; k++) result[k] = __builtin_fmaf(weight, term[k], sum[k]);
  return result;
#else
  return weight * term + sum;
#endif
}
