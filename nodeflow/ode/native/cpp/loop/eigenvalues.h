// The eigenvalues of a real matrix, by Francis's double-shift QR iteration. See Golub and Van Loan, Matrix
// Computations, 7.4 and 7.5.
#pragma once
#include "memory.h"

class Eigenvalues {
public:
    double largest = 0;  // the largest magnitude among the matrix's entries

    // The matrix is n by n, and is overwritten. `scratch` holds n numbers.
    Eigenvalues(double* matrix, double* scratch, Index n) : entries(matrix), v(scratch), n(n) {
        for (Index i = 0; i < n * n; ++i) largest = larger(largest, magnitude(entries[i]));
    }

    // Calls `take(real, imaginary)` for each one, and for only one of a conjugate pair.
    template <class Take>
    void each(Take take) {
        reduce_to_hessenberg();
        for (Index last = n - 1, sweeps = 0; last >= 0;) {
            Index first = last;
            while (first > 0 && !is_negligible(first, sweeps)) --first;
            if (first > 0) at(first, first - 1) = 0;  // keeps the split, as the rows above are not updated
            if (last - first > 1) {
                sweep(first, last, ++sweeps);
                continue;
            }
            const double mean = (at(first, first) + at(last, last)) / 2, half = at(first, first) - mean;
            const double square = first == last ? 0 : half * half + at(first, last) * at(last, first);
            const double root = __builtin_sqrt(magnitude(square));
            if (square > 0) take(mean + root, 0.0), take(mean - root, 0.0);
            else take(mean, root);
            last = first - 1;
            sweeps = 0;
        }
    }

private:
    double *const entries, *const v;
    const Index n;

    double& at(Index i, Index j) const { return entries[i * n + j]; }

    // Whether row i's subdiagonal entry counts as zero. After 60 sweeps without convergence, it always does.
    bool is_negligible(Index i, Index sweeps) const {
        return sweeps >= 60 || !(magnitude(at(i, i - 1)) > __DBL_EPSILON__ * largest);
    }

    void reduce_to_hessenberg() {
        for (Index k = 1; k < n - 1; ++k) {
            for (Index i = k; i < n; ++i) v[i - k] = at(i, k - 1);
            reflect(k, n - k, k - 1, 0, n - 1, n - 1);
        }
    }

    // One step of the iteration, on the block from `first` to `last`.
    void sweep(Index first, Index last, Index number) {
        double sum = at(last - 1, last - 1) + at(last, last);
        double product = at(last - 1, last - 1) * at(last, last) - at(last - 1, last) * at(last, last - 1);
        if (number % 10 == 0) {  // exceptional shifts, which break a cycle
            const double shift =
                at(last, last) + magnitude(at(last, last - 1)) + magnitude(at(last - 1, last - 2));
            sum = 2 * shift;
            product = shift * shift;
        }
        const double top = at(first, first), below = at(first + 1, first);
        v[0] = top * (top - sum) + at(first, first + 1) * below + product;
        v[1] = below * (top + at(first + 1, first + 1) - sum);
        v[2] = below * at(first + 2, first + 1);
        for (Index k = first; k < last; ++k) {
            const Index count = smaller<Index>(3, last - k + 1);
            for (Index i = 0; k > first && i < count; ++i) v[i] = at(k + i, k - 1);
            reflect(k, count, larger(first, k - 1), first, smaller(k + 3, last), last);
        }
    }

    // Applies, from both sides, the Householder reflection that turns `v` onto its first axis. It mixes the
    // `count` rows from k within the columns from `left` to `right`, and those columns from `top` to
    // `bottom`.
    __attribute__((noinline)) void reflect(Index k, Index count, Index left, Index top, Index bottom,
                                           Index right) {
        double rest = 0;
        for (Index i = 1; i < count; ++i) rest += v[i] * v[i];
        if (!(rest > 0)) return;
        v[0] += __builtin_copysign(__builtin_sqrt(rest + v[0] * v[0]), v[0]);
        const double factor = 2 / (rest + v[0] * v[0]);
        const auto apply = [&](double* x, Index stride) {
            double along = 0;
            for (Index i = 0; i < count; ++i) along += v[i] * x[i * stride];
            for (Index i = 0; i < count; ++i) x[i * stride] -= factor * along * v[i];
        };
        for (Index j = left; j <= right; ++j) apply(&at(k, j), n);
        for (Index i = top; i <= bottom; ++i) apply(&at(i, k), 1);
    }
};
