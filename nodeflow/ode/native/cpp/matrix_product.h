// Products of small matrices of known size, in tiles that stay in registers.
#pragma once

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, accumulators = 16;
#elif defined(__AVX__)
constexpr int vector_bytes = 32, accumulators = 12;
#else
constexpr int vector_bytes = 16, accumulators = 12;
#endif

template <class T, int lanes>
struct Lanes {
    typedef T Vector __attribute__((vector_size(lanes * sizeof(T)), aligned(sizeof(T))));
};
template <class T>
struct Lanes<T, 1> {
    typedef T Vector;
};

// Only here may a multiplication and an addition fuse. Elsewhere a * b - a * b must be zero, as in torch.
#ifndef __clang__
#pragma GCC push_options
#pragma GCC optimize("fp-contract=fast", "no-tree-vectorize", "no-peel-loops")
#endif

// Computes a tile of the result that is `height` rows high and `width` vectors wide.
template <int height, int width, int lanes, int inner, int columns, int row_stride, int inner_stride, class T>
static inline void tile(T* __restrict c, const T* a, const T* b) {
#ifdef __clang__
#pragma clang fp contract(fast)
#endif
    using Vector = typename Lanes<T, lanes>::Vector;
    Vector sums[height][width] = {};
    for (int k = 0; k < inner; ++k) {
#pragma GCC unroll 16
        for (int i = 0; i < height; ++i) {
#pragma GCC unroll 16
            for (int j = 0; j < width; ++j) {
                Vector part;
                __builtin_memcpy(&part, b + k * columns + j * lanes, sizeof part);
                sums[i][j] += a[i * row_stride + k * inner_stride] * part;
            }
        }
    }
#pragma GCC unroll 16
    for (int i = 0; i < height; ++i) {
#pragma GCC unroll 16
        for (int j = 0; j < width; ++j) {
            const Vector sum = sums[i][j];
            __builtin_memcpy(c + i * columns + j * lanes, &sum, sizeof sum);
        }
    }
}

// Computes the last `left` columns: first with vectors of `lanes` elements, then the rest with narrower ones.
template <int left, int lanes, int rows, int inner, int columns, int row_stride, int inner_stride, class T>
static inline void strips(T* __restrict c, const T* a, const T* b) {
    constexpr int widest = rows < 4 ? 8 / rows : accumulators / 4;
    constexpr int width = left / lanes < widest ? left / lanes : widest;
    if constexpr (width == 0) {
        if constexpr (left > 0)
            strips<left, lanes / 2, rows, inner, columns, row_stride, inner_stride>(c, a, b);
    } else {
        constexpr int tallest = width == 1 ? 8 : 4, height = rows < tallest ? rows : tallest;
        constexpr int whole_rows = rows - rows % height, done = left - left % (width * lanes);
        for (int j = 0; j < done; j += width * lanes) {
            for (int i = 0; i < whole_rows; i += height)
                tile<height, width, lanes, inner, columns, row_stride, inner_stride>(
                    c + i * columns + j, a + i * row_stride, b + j);
            if constexpr (whole_rows < rows)
                tile<rows - whole_rows, width, lanes, inner, columns, row_stride, inner_stride>(
                    c + whole_rows * columns + j, a + whole_rows * row_stride, b + j);
        }
        strips<left - done, lanes, rows, inner, columns, row_stride, inner_stride>(c + done, a, b + done);
    }
}

// c = a b, where b and c are contiguous and a has the given strides.
template <int rows, int inner, int columns, int row_stride, int inner_stride, class T>
__attribute__((noinline)) static void matrix_product(T* __restrict c, const T* a, const T* b) {
    strips<columns, vector_bytes / sizeof(T), rows, inner, columns, row_stride, inner_stride>(c, a, b);
}

#ifndef __clang__
#pragma GCC pop_options
#endif
