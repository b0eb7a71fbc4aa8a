// Memory that lasts as long as a solve, and arithmetic on whole states.
#pragma once
#include "job.h"

using Real = REAL;
constexpr double infinity = __builtin_inf();

template <class T>
static inline T larger(T a, T b) {
    return a > b ? a : b;
}
template <class T>
static inline T smaller(T a, T b) {
    return a < b ? a : b;
}
template <class T>
static inline T magnitude(T x) {
    return x < 0 ? -x : x;
}
template <class T>
static inline void swap(T& a, T& b) {
    const T kept = a;
    a = b;
    b = kept;
}
static inline double power(double x, Index n) { return n ? x * power(x, n - 1) : 1; }
// As in step/elementwise.py, the result is `otherwise` if the denominator is zero or either is not finite.
static inline double quotient(double numerator, double denominator, double otherwise = 0) {
    const bool exists = denominator > 0 && denominator < infinity && magnitude(numerator) < infinity;
    return exists ? numerator / denominator : otherwise;
}
template <class T>
static inline void copy(T* to, const T* from, Index n) {
    __builtin_memcpy(to, from, n * sizeof(T));
}
template <class T>
static inline void clear(T* x, Index n) {
    __builtin_memset((void*)x, 0, n * sizeof(T));
}

inline void* operator new(__SIZE_TYPE__, void* place) noexcept { return place; }

// A bump allocator, which frees all of its memory at once when the solve is released.
class Arena {
public:
    Arena() = default;
    Arena(const Arena&) = delete;
    ~Arena() {
        while (char* chunk = last_chunk) {
            last_chunk = *(char**)chunk;
            __builtin_free(chunk);
        }
    }

    template <class T>
    T* take(Index count) {
        const Index bytes = count * sizeof(T), alignment = bytes < 64 ? 32 : 64;
        if (bytes + alignment > end - next) grow(bytes);
        char* start = next + (-(Index)next & (alignment - 1));
        next = start + bytes;
        return (T*)start;
    }

    template <class T>
    T* zeros(Index count) {
        T* memory = take<T>(count);
        clear(memory, count);
        return memory;
    }

private:
    __attribute__((noinline)) void grow(Index needed) {
        const Index bytes = larger<Index>(needed + 128, 1 << 16);
        char* chunk = (char*)__builtin_malloc(bytes);
        if (!chunk) throw OUT_OF_MEMORY;
        *(char**)chunk = last_chunk;
        last_chunk = chunk;
        next = chunk + sizeof chunk;
        end = chunk + bytes;
    }

    char *last_chunk = nullptr, *next = nullptr, *end = nullptr;
};

// States are padded with zeros to a whole number of vectors, so that their loops need no scalar remainder.
typedef Real Vector __attribute__((vector_size(32)));
constexpr Index lanes = sizeof(Vector) / sizeof(Real);
static inline Vector& at(Real* x, Index i) { return *(Vector*)(x + i); }
static inline Vector at(const Real* x, Index i) { return *(const Vector*)(x + i); }

// Rows are not padded, so this calls `work(i, zero)` with a Vector while one fits, and then with a Real.
template <class Work>
static inline void for_row(Index width, Work work) {
    Index i = 0;
    for (; i + lanes <= width; i += lanes) work(i, Vector{});
    for (; i < width; ++i) work(i, Real{});
}
template <class T>
static inline T load(T like, const Real* x) {
    __builtin_memcpy(&like, x, sizeof like);
    return like;
}
template <class T>
static inline void store(Real* x, T value) {
    __builtin_memcpy(x, &value, sizeof value);
}

// A weighted sum of states that lie one after another, without its zero terms.
struct Sum {
    struct Term {
        Index offset;
        Real weight;
    };
    Term* terms;
    Index count, padded;

    Sum(Arena& arena, Index most, Index padded) : terms(arena.take<Term>(most)), count(0), padded(padded) {}

    // Appends n terms for the states from number `first` on. Their weights lie `stride` apart.
    __attribute__((noinline)) Sum& with(const double* weights, Index n, Index first = 0, Index stride = 1) {
        for (Index i = 0; i < n; ++i)
            if (weights[i * stride] != 0) terms[count++] = {(first + i) * padded, Real(weights[i * stride])};
        return *this;
    }

    // Computes out = base + factor * sum. Both `base` and `factor` may be null.
    __attribute__((noinline)) void into(Real* out, const Real* base, const Real* factor,
                                        const Real* states) const {
        for (Index i = 0; i < padded; i += lanes) {
            Vector total = {};
            for (Index j = 0; j < count; ++j) total += terms[j].weight * at(states, terms[j].offset + i);
            if (factor) total *= at(factor, i);
            at(out, i) = base ? at(base, i) + total : total;
        }
    }
};
