// control/gradient_control.py, which gives the reasons: sizing the steps for the gradient too.
#pragma once
#include "fastest_mode.h"
#include "sampling.h"

class GradientController {
public:
    explicit GradientController(System& system)
        : system(system),
          job(system.job),
          unit(__builtin_sqrt(system.width) / job.level),
          perturbations(system),
          fastest(system, perturbations, job.noise * unit),
          rows(system.arena.zeros<Row>(system.rows)),
          estimates(system.arena.zeros<ModeEstimate>(system.rows)),
          changes(system.states(1)),
          bends(system.states(1)),
          of_tangent(system.arena.zeros<double>(system.rows)) {}

    // Raises each row's error ratio, and its stiffness, to what its gradient gives.
    void judge(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope, char* memory,
               double* ratios, double* stiffness) {
        const Method& method = stepper.method;
        const double trusted = job.control->trusted_ratio, limit = method.stability_limit;
        estimate(stepper, spans, z0, slope, ratios);
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            if (!spans[r].moves()) continue;
            Row& row = rows[r];
            const Mode& mode = estimates[r].mode;
            row.of_stability = 0;
            if (const double own = limit && mode.limits ? spans[r].size() * mode.rate : 0) {
                row.of_stability =
                    power(smaller(own / (job.control->stable_share * limit), 1e3), method.error_order);
                const bool shortened = own > limit / 2 && row.of_stability > ratios[r];
                stiffness[r] = larger(stiffness[r], shortened ? limit : own);
            }
            row.needed = row.unpredictable || row.magnification * ratios[r] > trusted;
            any |= row.measured = ratios[r] <= 1 && row.of_stability <= 1 && (row.needed || row.carried);
            if (row.measured && !row.carried) perturbations.restart_tangent(r);
        }
        if (any) perturbations.measure_tangent(stepper, spans, z0, slope, memory, of_tangent);
        for (Index r = 0; r < system.rows; ++r) {
            if (!spans[r].moves()) continue;
            Row& row = rows[r];
            const double own = row.measured ? method.error_underestimate * of_tangent[r] : 0;
            if (row.measured && own <= 1) perturbations.keep_tangent(r);
            if (row.measured) row.carried = row.needed || own > smaller(trusted * ratios[r], 1.0);
            const double ratio = larger(ratios[r], larger(row.of_stability, own));
            if (ratio <= 1) row.summed_error += larger(row.magnification, 1.0) * ratios[r] * row.phase;
            ratios[r] = ratio;
        }
        fastest.note(stepper, spans, ratios);
    }

private:
    struct Row {
        Sampling sampling;
        double magnification, phase, summed_error, of_stability;
        bool unpredictable, needed, measured, carried;
    };

    System& system;
    const Job& job;
    const double unit;
    Perturbations perturbations;
    FastestMode fastest;
    Row* const rows;
    ModeEstimate* const estimates;
    Real *const changes, *const bends;
    double* const of_tangent;

    // Renews what the prediction rests on, for the rows that are due.
    void estimate(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope,
                  const double* ratios) {
        const Method& method = stepper.method;
        const double trusted = job.control->trusted_ratio;
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            const double size = spans[r].size();
            const bool due =
                rows[r].sampling.is_due(job, size) && ratios[r] <= trusted && fastest.is_ready(method, r);
            if (size) rows[r].sampling.count(job, size, due);
            if (due)
                estimates[r].size =
                    ratios[r] > 1 ? size * __builtin_pow(ratios[r], -1.0 / method.error_order) : size;
            any |= estimates[r].due = due;
        }
        if (!any) return;
        find_motion(z0, stepper.z1, slope);
        fastest.estimate(stepper, spans, z0, estimates);
        for (Index r = 0; r < system.rows; ++r) {
            const auto& [due, rests, size, mode] = estimates[r];
            if (!due) continue;
            Row& row = rows[r];
            const double elapsed =
                mode.decays * mode.rate * magnitude(spans[r].t0 - system.clocks[r].clock.start);
            const double surviving = elapsed ? (1 + elapsed) * __builtin_exp(-elapsed) : 1;
            const bool unseen = rests || (!mode.decays && size * mode.rate > method.stability_limit / 2);
            row.unpredictable = (unseen && surviving > trusted * job.level) || job.has_small_weight[r] ||
                                row.summed_error > job.trusted_sum || job.control->control_gradient;
            const double bend = system.length(bends, r);
            const double phase = phase_of(method, system.length(changes, r), bend, ratios[r]);
            const double amplitude = smaller(quotient(2 * bend, unit * phase * phase, 1), 1.0);
            row.magnification = method.error_underestimate * quotient(surviving, amplitude);
            row.phase = smaller(phase, 1.0);
        }
    }

    double phase_of(const Method& method, double change, double bend, double ratio) const {
        const double phase = quotient(2 * bend, larger(change, bend));
        if (phase <= 1 || method.error_order == 2) return phase;
        const double error = ratio * job.level * unit / method.error_constant;
        return smaller(phase, __builtin_pow(quotient(error, 2 * bend), 1.0 / (method.error_order - 2)));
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
            if (!estimates[r].due) continue;
            estimates[r].rests = system.length(changes, r) <= job.noise * unit;
            for (Index i = r * width; i < r * width + looked_at; ++i) estimates[r].rests |= z0[i] == z1[i];
        }
    }
};
