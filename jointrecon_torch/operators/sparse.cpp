// A CSR matrix times a few dense columns.
//
// Each row is summed in its order, as `embedding_bag` does it, and so to the same bits. A sum has to wait for its
// last addition, so several rows are summed side by side.

static inline float added(float weight, float value, float sum) {
#ifdef __FP_FAST_FMAF
  return __builtin_fmaf(weight, value, sum);
#else
  return weight * value + sum;
#endif
}

struct Matrix { const int *offsets, *columns; const float* values; };

template <int width> struct Sum {
  float parts[width] = {};
  void add(Matrix matrix, int entry, const float* dense) {
    const float weight = matrix.values[entry], *row = dense + (long long)matrix.columns[entry] * width;
#pragma GCC unroll 16
    for (int k = 0; k < width; k++) parts[k] = added(weight, row[k], parts[k]);
  }
  void finish(Matrix matrix, int row, int done, const float* dense, float* result) {
    for (int entry = matrix.offsets[row] + done; entry < matrix.offsets[row + 1]; entry++) add(matrix, entry, dense);
    __builtin_memcpy(result + (long long)row * width, parts, sizeof parts);
  }
};

template <int width> static void product(Matrix matrix, int rows, const float* dense, float* result, int threads) {
#pragma omp parallel for schedule(static, 64) num_threads(threads) if (threads > 1)
  for (int row = 0; row < rows - 3; row += 4) {
    const int* first = matrix.offsets + row;
    int shared = first[1] - first[0];
    for (int k = 1; k < 4; k++) shared = first[k + 1] - first[k] < shared ? first[k + 1] - first[k] : shared;
    Sum<width> a, b, c, d;
    for (int k = 0; k < shared; k++) {
      a.add(matrix, first[0] + k, dense), b.add(matrix, first[1] + k, dense);
      c.add(matrix, first[2] + k, dense), d.add(matrix, first[3] + k, dense);
    }
    a.finish(matrix, row, shared, dense, result), b.finish(matrix, row + 1, shared, dense, result);
    c.finish(matrix, row + 2, shared, dense, result), d.finish(matrix, row + 3, shared, dense, result);
  }
  for (int row = rows / 4 * 4; row < rows; row++) Sum<width>().finish(matrix, row, 0, dense, result);
}

extern "C" void multiply(const int* offsets, const int* columns, const float* values, const float* dense,
                         float* result, int rows, int width, int threads) {
  const auto by_width = width == 2 ? product<2> : width == 4 ? product<4> : width == 8 ? product<8> : product<16>;
  by_width({offsets, columns, values}, rows, dense, result, threads);
}
