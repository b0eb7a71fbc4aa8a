// step/sampling.py: which steps renew an estimate of the Jacobian's eigenvalues.
#pragma once
#include "memory.h"

struct Sampling {
    Index steps;
    double shortest;

    bool is_due(const Job& job, double size) const {
        return size > 2 * shortest || steps >= job.control->steps_between_estimates;
    }

    void count(double size, bool estimated) {
        steps = estimated ? 1 : steps + 1;
        shortest = estimated ? size : smaller(size, shortest);
    }
};
