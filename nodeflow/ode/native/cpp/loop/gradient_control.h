// control/gradient_control.py, which gives the reasons: sizing the steps for the gradient too.
#pragma once
#include "perturbations.h"
#include "sampling.h"

class GradientController {
public:
    explicit GradientController(System& system)
        : system(system),
          job(system.job),
          rows(system.arena.zeros<Row>(system.rows)),
          changes(system.states(1)),
          bends(system.states(1)),
          of_tangent(system.arena.zeros<double>(system.rows)),
          noise(job.noise / job.level * __builtin_sqrt(system.width)) {}

    // Raises each row's error ratio, and its stiffness, to what its gradient gives.
    void judge(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope, char* memory,
               double* ratios, double* stiffness) {
        const Method& method = stepper.method;
        predict(stepper, spans, z0, slope, ratios);
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            Row& row = rows[r];
            of_tangent[r] = row.of_stability = row.measured = 0;
            if (!spans[r].moves()) continue;
            const double own = method.gamma || !row.mode.limits ? 0 : spans[r].size() * row.mode.rate;
            if (own) {
                const double share = smaller(own / (job.control->stable_share * method.stability_limit), 1e3);
                row.of_stability = power(share, method.error_order);
                const bool shortened = own > method.stability_limit / 2 && row.of_stability > ratios[r];
                stiffness[r] = larger(stiffness[r], shortened ? method.stability_limit : own);
            }
            row.measured = ratios[r] <= 1 && row.of_stability <= 1 && (row.needed || row.carried);
            if (row.measured && !row.carried) perturbations().restart_tangent(r);
            any |= row.measured;
        }
        if (any) perturbations().measure_tangent(stepper, spans, z0, slope, memory, of_tangent);
        for (Index r = 0; r < system.rows; ++r) {
            Row& row = rows[r];
            row.last_size = 0;
            if (!spans[r].moves()) continue;
            const double own = row.measured ? method.error_underestimate * of_tangent[r] : 0;
            if (row.measured && own <= 1) perturbations().keep_tangent(r);
            const double ratio = larger(ratios[r], larger(row.of_stability, own));
            if (ratio <= 1) {
                row.carried = row.measured && (row.needed || own > job.control->trusted_ratio * ratios[r]);
                row.summed_error += row.added_error;
                row.last_size = spans[r].size();
            }
            ratios[r] = ratio;
        }
        if (method.of_end_slope) stepper.keep_stage_differences();
    }

private:
    struct Mode {
        double rate;
        bool decays, limits;
    };
    struct Row {
        Sampling sampling;
        Mode mode;
        double size;  // at which the attempt would pass
        double added_error, summed_error, certain_rate, last_size, of_stability;
        bool due, rests, doubtful, needed, measured, carried;
    };

    System& system;
    const Job& job;
    Row* const rows;
    Real *const changes, *const bends;
    double* const of_tangent;
    const double noise;
    Perturbations* made = nullptr;

    Perturbations& perturbations() {
        return *(made = made ? made : new (system.arena.take<Perturbations>(1)) Perturbations(system));
    }

    // Decides whether the tangent is needed from this step on, for the rows that are due.
    void predict(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope,
                 const double* ratios) {
        const Method& method = stepper.method;
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            Row& row = rows[r];
            row.due = row.sampling.is_due(job, spans[r].size()) && ratios[r] <= job.control->trusted_ratio &&
                      (!method.of_end_slope || row.last_size || !system.clocks[r].accepted);
            if (spans[r].moves()) row.sampling.count(job, spans[r].size(), row.due);
            if (row.due)
                row.size = spans[r].size() *
                           (ratios[r] > 1 ? __builtin_pow(ratios[r], -1.0 / method.error_order) : 1);
            any |= row.due;
        }
        if (!any) return;
        find_motion(z0, stepper.z1, slope);
        find_fastest_modes(stepper, spans, z0);
        for (Index r = 0; r < system.rows; ++r) {
            Row& row = rows[r];
            if (!row.due) continue;
            const Mode& mode = row.mode;
            const double bend = system.length(bends, r), moved = larger(system.length(changes, r), bend);
            const double amplitude =
                quotient(job.level * moved * moved, 2 * bend * __builtin_sqrt(system.width), infinity);
            const double error =
                method.error_underestimate * quotient(smaller(ratios[r], 1.0), smaller(amplitude, 1.0));
            const bool unseen =
                row.rests || (!mode.decays && row.size * mode.rate > method.stability_limit / 2);
            const double elapsed =
                mode.decays * mode.rate * magnitude(spans[r].t0 - system.clocks[r].clock.start);
            const double surviving = elapsed ? (1 + elapsed) * __builtin_exp(-elapsed) : 1;
            row.added_error = surviving * error * smaller(quotient(2 * bend, moved), 1.0);
            row.needed = surviving * (unseen ? 1 / job.level : error) > job.control->trusted_ratio ||
                         row.summed_error > job.trusted_sum || job.has_small_weight[r] ||
                         job.control->control_gradient;
        }
    }

    void find_motion(const Real* z0, const Real* z1, const Real* slope) {
        for (Index i = 0; i < system.padded; i += lanes) {
            at(changes, i) = at(z1, i) - at(z0, i);
            at(bends, i) = at(changes, i) - at(system.h, i) * at(slope, i);
        }
        system.scale(changes, z0, z1);
        system.scale(bends, z0, z1);
        const Index width = system.width, looked_at = width <= job.control->few_elements ? width : 0;
        for (Index r = 0; r < system.rows; ++r) {
            if (!rows[r].due) continue;
            rows[r].rests = system.length(changes, r) <= noise;
            for (Index i = r * width; i < r * width + looked_at; ++i) rows[r].rests |= z0[i] == z1[i];
        }
    }

    void find_fastest_modes(Stepper& stepper, const Span* spans, const Real* z0) {
        const Method& method = stepper.method;
        const double cosine = job.control->decay_cosine;
        const StageDifferences stages = stepper.stage_differences(z0);
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            Row& row = rows[r];
            row.doubtful = false;
            if (!row.due) continue;
            Mode mode = {};
            if (stages.of_slopes) {
                const bool is_smooth = !system.clocks[r].clock.jumps_at(spans[r].t0);
                const double size = method.of_end_slope ? row.last_size * is_smooth : spans[r].size();
                const double slopes = system.length(stages.of_slopes, r),
                             states = system.length(stages.of_states, r);
                if (size * states > noise) {
                    const double both = system.dot(stages.of_slopes, stages.of_states, r);
                    const bool decays = quotient(both, slopes * states) < -cosine;
                    mode = {quotient(slopes, size * states), decays, decays};
                }
                const bool confirmed = mode.decays && mode.rate >= row.certain_rate / 2;
                const bool is_fast = row.size * mode.rate > job.fast_step ||
                                     row.size * row.certain_rate > method.stability_limit / 2;
                any |= row.doubtful = !confirmed && (row.rests || is_fast);
                if (confirmed) row.certain_rate = mode.rate;
            }
            row.mode = mode;
        }
        if (!any) return;
        perturbations().iterate(spans, z0);
        for (Index r = 0; r < system.rows; ++r) {
            if (!rows[r].doubtful) continue;
            const auto [before, between, after, both] = perturbations().keep_iterations(r);
            const double own = quotient(system.clocks[r].clock.direction * both, between * after);
            const double rate =
                own < -cosine ? quotient(after, between) : __builtin_sqrt(quotient(after, before));
            rows[r].mode = {rate, own < -cosine, own < cosine};
            rows[r].certain_rate = rate;
        }
    }
};
