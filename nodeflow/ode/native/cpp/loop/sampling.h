// step/sampling.py: which steps renew an estimate of the Jacobian's eigenvalues.
#pragma once
#include "memory.h"

struct Sampling {
    Index until_next;  // attempts
    double shortest;   // since the last estimate; zero while another is overdue

    bool is_due(const Job& job, double size) const {
        return size > job.control->steps_between_estimates * shortest;
    }

    void count(const Job& job, double size, bool estimated) {
        until_next = (until_next ? until_next : job.control->steps_between_estimates) - 1;
        shortest = !until_next ? 0 : estimated ? size : smaller(size, shortest);
    }
};
