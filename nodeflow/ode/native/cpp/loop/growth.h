// Mirrors step/stiff/growth.py: keeping an implicit method from damping a mode that should grow.
#pragma once
#include "eigenvalues.h"
#include "spectral_radius.h"

class GrowingModes {
public:
    GrowingModes(System& system, const Method& method)
        : system(system),
          method(method),
          rows(system.arena.zeros<Row>(system.rows)),
          rest(system.states(1)),
          matrix(system.arena.take<double>(system.width * (system.width + 1))) {}

    // The error ratio of the fastest growing mode of row r, whose Jacobian is given.
    double error_ratio(Index r, const Span& span, const Real* jacobian, const Real* z0, const Real* z1,
                       const Real* slope) {
        Row& row = rows[r];
        const bool due = row.sampling.is_due(system.job, span.size());
        row.sampling.count(system.job, span.size(), due);
        if (due) {
            const Index n = system.width;
            Real* const own = rest + r * n;
            z0 += r * n, z1 += r * n, slope += r * n;
            double size = 0;
            for (Index i = 0; i < n; ++i) {
                if (!row.has_started) own[i] = slope[i] == 0 ? z0[i] : __builtin_nan("");
                size += magnitude(z0[i]);
            }
            row.has_started = true;
            const double noise = system.job.rounding * (row.largest = larger(row.largest, size));
            const auto moves = [&](Index i) { return !(magnitude(z1[i] - own[i]) <= noise); };
            for (Index i = 0; i < n; ++i)
                for (Index j = 0, k = i * n; j < n; ++j, ++k)
                    matrix[k] = moves(i) && moves(j) && jacobian[k] - jacobian[k] == 0 ? jacobian[k] : 0;
            row.rate = fastest_growing(system.controllers[r].clock.end - span.t0);
        }
        return method.error_constant / system.job.level * power(span.size() * row.rate, method.error_order);
    }

private:
    struct Row {
        Sampling sampling;
        double rate, largest;
        bool has_started;
    };

    System& system;
    const Method& method;
    Row* const rows;
    Real* const rest;  // the initial value of each unknown that starts at rest, and NaN for the others
    double* const matrix;

    double fastest_growing(double ahead) const {
        const Index n = system.width;
        Eigenvalues eigenvalues(matrix, matrix + n * n, n);
        const double least = larger(1 / magnitude(ahead), system.job.rounding * eigenvalues.largest);
        double fastest = 0;
        eigenvalues.each([&](double real, double imaginary) {
            if ((ahead > 0 ? real : -real) > least)
                fastest = larger(fastest, __builtin_sqrt(real * real + imaginary * imaginary));
        });
        return fastest;
    }
};
