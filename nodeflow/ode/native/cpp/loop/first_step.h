// Mirrors the choice of the first step in control/adaptive.py, for each row that has no step size yet.
#pragma once
#include "system.h"

// Leaves a size of 0 where the state or its slope is not finite.
static void estimate_first_steps(System& system, const Real* z, const Real* slope, char* tape, Index order) {
    const Index padded = system.padded, width = system.width;
    Real *const sizes = system.states(4), *const speeds = sizes + padded;
    Real *const ahead = speeds + padded, *const bends = ahead + padded;
    double* const trials = system.arena.take<double>(system.rows);
    copy(sizes, z, padded), system.scale(sizes, z, z);
    copy(speeds, slope, padded), system.scale(speeds, z, z);
    for (Index r = 0; r < system.rows; ++r) {
        const Controller& own = system.controllers[r];
        const double size = system.norm(sizes, r), speed = system.norm(speeds, r);
        const bool usable = size >= 1e-5 && speed >= 1e-5 && speed < infinity;
        trials[r] = smaller(usable ? 0.01 * size / speed : 1e-6, magnitude(own.stop - own.t) / 2);
        const Real h = Real(own.clock.direction * trials[r]);
        system.t[r] = Real(own.clock.leaving(own.t)) + h;
        for (Index i = r * width; i < (r + 1) * width; ++i) ahead[i] = z[i] + h * slope[i];
    }
    system.evaluate(tape, ahead, bends);
    for (Index i = 0; i < padded; i += lanes) at(bends, i) -= at(slope, i);
    system.scale(bends, z, z);
    for (Index r = 0; r < system.rows; ++r) {
        Controller& own = system.controllers[r];
        if (own.size || !system.is_finite(z, r) || !system.is_finite(slope, r)) continue;
        const double bend = system.norm(bends, r) / trials[r];
        const double rate = larger(system.norm(speeds, r), bend < infinity ? bend : 0);
        const double step = rate > 1e-15 && rate < infinity ? __builtin_pow(0.01 / rate, 1.0 / order)
                                                            : larger(1e-3 * trials[r], 1e-6);
        own.size = larger(smaller(100 * trials[r], step), 100 * ulp(own.t));
    }
}
