// Runs a step's stages over and over. source.py fills in the words in capitals.
//
// A stage writes its own pixel, and reads at most `lag` pixels away. So a stage can follow the one before it at that
// distance, and one sweep over the image takes many stages while their pixels are in the cache. Each thread sweeps
// a piece that shrinks from stage to stage. The wedges that this leaves at the seams come afterwards.

using Real = REAL;
using Index = long long;

static inline float root(float x) { return __builtin_sqrtf(x); }
static inline double root(double x) { return __builtin_sqrt(x); }
static inline Index least(Index a, Index b) { return a < b ? a : b; }
static inline Index most(Index a, Index b) { return a < b ? b : a; }

// Distances in values: from case to case, part to part, step to step, and from a variable's old value to its new one.
struct Array { Index address, by_case, by_part, by_step, to_new; };
struct Place { Index item, step; };

struct Call {
  const Array* arrays;
  const Real* numbers;
  const Index* offsets;
  Real* row(int array, int part, int is_new, Place at) const {
    const Array& a = arrays[array];
    return (Real*)a.address + at.item * a.by_case + part * a.by_part + at.step * a.by_step + is_new * a.to_new;
  }
};

static void (*const stages[])(Call&, Place, Index, Index) = {
STAGES
};

// In pixels: what a stage takes at a time, the least that is worth a thread, and the most that a sweep has in hand.
static const Index block = 1024, share = 4096, window = 131072;

extern "C" void run(const Array* arrays, const Real* numbers, const Index* offsets, Index cases, Index pixels,
                    Index lag, Index steps, Index threads) {
  Call call{arrays, numbers, offsets};
  const Index kinds = sizeof stages / sizeof *stages, total = steps * kinds;
  const Index pieces = most(1, least((threads + cases - 1) / cases, pixels / most(share, 2 * lag)));
  const Index size = pixels / pieces / 16 * 16;
  const Index depth = most(1, least(window, pieces > 1 ? size / 2 : window) / lag);
  threads = most(1, least(threads, cases * pixels / share));

#pragma omp parallel num_threads(threads) if (threads > 1)
  for (Index first = 0; first < total; first += depth) {
    const Index count = least(depth, total - first);
    auto apply = [&](Index item, Index t, Index begin, Index end) {
      if (begin < end) stages[(first + t) % kinds](call, {item, (first + t) / kinds}, begin, end);
    };
#pragma omp for schedule(static)
    for (Index task = 0; task < cases * pieces; task++) {
      const Index piece = task % pieces, begin = piece * size, end = piece + 1 < pieces ? begin + size : pixels;
      for (Index front = begin; front < end + count * lag; front += block)
        for (Index t = 0; t < count; t++)
          apply(task / pieces, t, most(front - t * lag, piece ? begin + t * lag : 0),
                least(front - t * lag + block, end < pixels ? end - t * lag : end));
    }
#pragma omp for schedule(static)
    for (Index task = 0; task < cases * pieces; task++)
      if (const Index seam = task % pieces * size)
        for (Index t = 1; t < count; t++) apply(task / pieces, t, seam - t * lag, seam + t * lag);
  }
}
