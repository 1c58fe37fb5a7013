// A CSR matrix, or its transpose, times a few dense columns.
//
// Each row is summed in its order, as `embedding_bag` does it, and so to the same bits. A sum has to wait for its
// last addition, so several rows are summed side by side.

struct Matrix { const int *offsets, *columns; const float* values; };

template <typename Row> struct Product {
  static const int width = sizeof(Row) / sizeof(float);
  const Matrix matrix;
  const float* const dense;

  INLINE static Row row_of(const float* array, long long index) {
    Row row;
    __builtin_memcpy(&row, array + index * width, sizeof row);
    return row;
  }

  INLINE Row with(Row sum, int entry) const {
    return added(sum, matrix.values[entry], row_of(dense, matrix.columns[entry]));
  }

  INLINE void finish(Row sum, int row, int done, float* result) const {
    for (int entry = matrix.offsets[row] + done; entry < matrix.offsets[row + 1]; entry++) sum = with(sum, entry);
    __builtin_memcpy(result + (long long)row * width, &sum, sizeof sum);
  }

  static void run(Matrix matrix, int rows, const float* dense, float* result, int threads) {
#pragma omp parallel for schedule(static, 64) num_threads(threads) if (threads > 1)
    for (int row = 0; row < rows - 3; row += 4) {
      const Product own{matrix, dense};
      const int* const first = matrix.offsets + row;
      int shared = first[1] - first[0];
      for (int k = 1; k < 4; k++) shared = first[k + 1] - first[k] < shared ? first[k + 1] - first[k] : shared;
      Row a = {}, b = {}, c = {}, d = {};
      for (int k = 0; k < shared; k++) {
        a = own.with(a, first[0] + k), b = own.with(b, first[1] + k);
        c = own.with(c, first[2] + k), d = own.with(d, first[3] + k);
      }
      own.finish(a, row, shared, result), own.finish(b, row + 1, shared, result);
      own.finish(c, row + 2, shared, result), own.finish(d, row + 3, shared, result);
    }
    for (int row = rows / 4 * 4; row < rows; row++) Product{matrix, dense}.finish(Row{}, row, 0, result);
  }

  // Adds to a result of zeros, on one thread. The transpose's own rows may be short, which is slow.
  static void scatter(Matrix matrix, int rows, const float* dense, float* result, int) {
    for (int row = 0; row < rows; row++) {
      const Row given = row_of(dense, row);
      for (int entry = matrix.offsets[row], end = matrix.offsets[row + 1]; entry < end; entry++) {
        const long long column = matrix.columns[entry];
        const Row sum = added(row_of(result, column), matrix.values[entry], given);
        __builtin_memcpy(result + column * width, &sum, sizeof sum);
      }
    }
  }
};

typedef void (*Function)(Matrix, int, const float*, float*, int);

template <typename Row> static Function chosen(int transposed) {
  return transposed ? Product<Row>::scatter : Product<Row>::run;
}

extern "C" void multiply(const int* offsets, const int* columns, const float* values, const float* dense,
                         float* result, int rows, int width, int transposed, int threads) {
  const auto run = (width == 1 ? &chosen<One> : width == 2 ? &chosen<Two> : width == 4 ? &chosen<Four>
                  : width == 8 ? &chosen<Eight> : &chosen<Sixteen>)(transposed);
  run({offsets, columns, values}, rows, dense, result, threads);
}
