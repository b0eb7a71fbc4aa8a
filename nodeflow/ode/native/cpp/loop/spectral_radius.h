// Mirrors step/spectral_radius.py: estimating the rate of the field's fastest mode, for an explicit method.
#pragma once
#include "perturbations.h"

// Says which attempts renew an estimate of the Jacobian's eigenvalues.
struct Sampling {
    Index until_next;  // the attempts until the next regular estimate
    double shortest;   // the shortest step since the last estimate, or zero while another is overdue

    bool is_due(const Job& job, double size) const {
        return size > job.control->steps_between_estimates * shortest;
    }

    void count(const Job& job, double size, bool estimated) {
        until_next = (until_next ? until_next : job.control->steps_between_estimates) - 1;
        shortest = !until_next ? 0 : estimated ? size : smaller(size, shortest);
    }
};

struct Mode {
    double rate;
    bool decays, limits;
};

// One row's request for an estimate, and in `mode` the result.
struct ModeEstimate {
    bool due, rests, is_quiet;
    double size;  // the step size at which the attempt would be accepted
    Mode mode;
};

class SpectralRadiusEstimator {
public:
    SpectralRadiusEstimator(System& system, Perturbations& perturbations, double noise)
        : system(system),
          perturbations(perturbations),
          rows(system.arena.zeros<Row>(system.rows)),
          noise(noise) {}

    bool is_ready(const Method& method, Index r) const {
        return !method.of_end_slope || rows[r].last_size || !system.controllers[r].accepted;
    }

    void estimate(Stepper& stepper, const Span* spans, const Real* z0, ModeEstimate* estimates) {
        const Method& method = stepper.method;
        const StageDifferences stages = stepper.stage_differences(z0);
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            auto& [due, rests, is_quiet, size, mode] = estimates[r];
            Row& row = rows[r];
            row.doubtful = false;
            if (!due) continue;
            mode = {};
            if (!stages.of_slopes) continue;
            mode = from_stages(method, stages, spans[r], r);
            const bool confirmed = mode.decays && mode.rate >= row.certain_rate / 2 && !is_quiet;
            const bool is_fast = size * mode.rate > system.job.fast_step ||
                                 size * row.certain_rate > method.stability_limit / 2;
            any |= row.doubtful = !confirmed && (rests || is_quiet || is_fast);
            if (confirmed) row.certain_rate = mode.rate;
        }
        if (!any) return;
        perturbations.iterate(spans, z0);
        for (Index r = 0; r < system.rows; ++r)
            if (rows[r].doubtful) rows[r].certain_rate = (estimates[r].mode = from_power_iteration(r)).rate;
    }

    // Remembers each attempt's stages, for a method whose estimate also needs the next step's first stage.
    void note(Stepper& stepper, const Span* spans, const double* ratios) {
        if (!stepper.method.of_end_slope) return;
        stepper.keep_stage_differences();
        for (Index r = 0; r < system.rows; ++r) rows[r].last_size = ratios[r] <= 1 ? spans[r].size() : 0;
    }

private:
    struct Row {
        double certain_rate, last_size;
        bool doubtful;
    };

    System& system;
    Perturbations& perturbations;
    Row* const rows;
    const double noise;

    Mode from_stages(const Method& method, StageDifferences stages, const Span& span, Index r) const {
        const double size = !method.of_end_slope
                                ? span.size()
                                : rows[r].last_size * !system.controllers[r].clock.jumps_at(span.t0);
        const double slopes = system.length(stages.of_slopes, r), states = system.length(stages.of_states, r);
        if (!(size * states > noise)) return {};
        const double cosine = quotient(system.dot(stages.of_slopes, stages.of_states, r), slopes * states);
        const bool decays = cosine < -system.job.control->decay_cosine;
        return {quotient(slopes, size * states), decays, decays};
    }

    Mode from_power_iteration(Index r) {
        const auto [before, between, after, both] = perturbations.keep_iterations(r);
        const double cosine = quotient(system.controllers[r].clock.direction * both, between * after);
        const double least = system.job.control->decay_cosine;
        const double last = quotient(after, between), mean = __builtin_sqrt(quotient(after, before));
        const bool decays = cosine < -least && 2 * last >= mean;
        return {decays ? last : mean, decays, cosine < least};
    }
};
