// The helpers that generated code calls. No standard header is included, which halves the time of a build.
#pragma once
#include "field.h"
#include "matrix_product.h"

#define INLINE static inline __attribute__((always_inline))
#define GENERIC template <class T> INLINE

#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

// From 2.35 on, glibc has all of these functions for whole vectors too.
#if defined(VECTOR_MATH) && defined(__x86_64__) && !defined(__clang__)
#define FROM_LIBM extern "C" __attribute__((simd("notinbranch"), const, nothrow))
#else
#define FROM_LIBM extern "C" __attribute__((const, nothrow))
#endif
#define UNARY(name) \
    FROM_LIBM double name(double); \
    FROM_LIBM float name##f(float); \
    INLINE float name(float x) { return name##f(x); }
#define BINARY(name) \
    FROM_LIBM double name(double, double); \
    FROM_LIBM float name##f(float, float); \
    INLINE float name(float x, float y) { return name##f(x, y); }
UNARY(exp) UNARY(exp2) UNARY(expm1) UNARY(log) UNARY(log2) UNARY(log10) UNARY(log1p) UNARY(erf) UNARY(erfc)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(asinh) UNARY(acosh) UNARY(atanh)
BINARY(pow) BINARY(atan2) BINARY(hypot)

#define BUILT_IN(name, builtin) \
    GENERIC T name(T x) { return sizeof(T) == 4 ? T(__builtin_##builtin##f(x)) : T(__builtin_##builtin(x)); }
#define ROUNDING(name, builtin) \
    BUILT_IN(name, builtin) INLINE int name(int x) { return x; } INLINE Index name(Index x) { return x; }
namespace kernels {
BUILT_IN(sqrt, sqrt)
ROUNDING(floor, floor) ROUNDING(ceil, ceil) ROUNDING(trunc, trunc) ROUNDING(round, nearbyint)

constexpr double pi = 3.141592653589793, infinity = __builtin_inf();

GENERIC T abs(T x) { return x < 0 ? -x : x; }
INLINE float abs(float x) { return __builtin_fabsf(x); }
INLINE double abs(double x) { return __builtin_fabs(x); }
GENERIC T sign(T x) { return T(x > 0) - T(x < 0); }
GENERIC T larger(T a, T b) { return a > b || a != a ? a : b; }  // NaN wins, as in torch
GENERIC T smaller(T a, T b) { return a < b || a != a ? a : b; }
GENERIC T choose(bool first, T a, T b) { return first ? a : b; }  // computes both, so that it vectorises
GENERIC T inverted(T x) { return ~x; }
INLINE bool inverted(bool x) { return !x; }

GENERIC T sigmoid(T x) { return 1 / (1 + exp(-x)); }
GENERIC T normal_cdf(T x) { return (1 + erf(x * T(0.7071067811865476))) / 2; }
GENERIC T gelu(T x) { return x * normal_cdf(x); }
GENERIC T gelu_slope(T x) { return normal_cdf(x) + x * exp(-x * x / 2) * T(0.3989422804014327); }
constexpr double gelu_scale = 0.7978845608028654, gelu_cubic = 0.044715;
GENERIC T gelu_inner(T x) { return tanh(T(gelu_scale) * (x + T(gelu_cubic) * x * x * x)); }
GENERIC T gelu_tanh(T x) { return x * (1 + gelu_inner(x)) / 2; }
GENERIC T gelu_tanh_slope(T x) {
    const T inner = gelu_inner(x);
    return (1 + inner + x * (1 - inner * inner) * T(gelu_scale) * (1 + T(3 * gelu_cubic) * x * x)) / 2;
}
GENERIC T mish_slope(T x) {
    const T inner = tanh(log1p(exp(x)));
    return inner + x * sigmoid(x) * (1 - inner * inner);
}
GENERIC T elu_slope(T x, T x_is_result, T alpha, T scale, T input_scale) {
    const T below = choose(x_is_result != 0, x + alpha * scale, alpha * scale * exp(x * input_scale));
    return x > 0 ? scale : input_scale * below;
}

// Integers and indices. These functions avoid undefined behaviour for every argument.

GENERIC Index to_integer(T x) { return abs(x) < T(9e18) ? Index(x) : -__LONG_LONG_MAX__ - 1; }

INLINE Index checked(Index i, Index lowest, Index size, bool& fault) {
    const bool outside = i < lowest || i >= size;
    fault |= outside;
    return outside ? 0 : i < 0 ? i + size : i;
}

template <int size, bool right, class T>
INLINE Index search_sorted(const T* table, T x) {
    Index low = 0, high = size;
    while (low < high) {
        const Index middle = (low + high) / 2;
        if (right ? table[middle] > x : table[middle] >= x) high = middle;
        else low = middle + 1;
    }
    return low;
}

GENERIC T quotient(T a, T b, bool& fault) {
    if constexpr (T(0.5) != 0) return trunc(a / b);
    fault |= b == 0;
    return b == 0 || b == -1 ? a * b : a / b;
}
GENERIC T truncated_modulo(T a, T b, bool& fault) {
    if constexpr (T(0.5) != 0) return T(__builtin_fmod(a, b));
    return a - b * quotient(a, b, fault);
}
GENERIC T modulo(T a, T b, bool& fault) {
    const T rest = truncated_modulo(a, b, fault);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}
GENERIC T floor_divide(T a, T b, bool& fault) {
    if (b == 0) return quotient(a, b, fault);
    const T whole = a - modulo(a, b, fault);
    return T(0.5) != 0 ? round(whole / b) : quotient(whole, b, fault);
}
}  // namespace kernels
using namespace kernels;
