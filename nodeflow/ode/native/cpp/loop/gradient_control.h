// Mirrors control/gradient_control.py, which explains how and why the steps are sized for the gradient too.
#pragma once
#include "accumulated_error.h"
#include "spectral_radius.h"

class GradientErrorControl {
public:
    explicit GradientErrorControl(System& system)
        : system(system),
          job(system.job),
          unit(__builtin_sqrt(system.width) / job.level),
          perturbations(system),
          radius(system, perturbations, job.noise * unit),
          rows(system.arena.zeros<Row>(system.rows)),
          estimates(system.arena.zeros<ModeEstimate>(system.rows)),
          changes(system.states(1)),
          bends(system.states(1)),
          of_tangent(system.arena.zeros<double>(system.rows)) {
        for (Index r = 0; r < system.rows; ++r) rows[r].longest = infinity, rows[r].slack = 1;
    }

    // Raises each row's error ratio and stiffness estimate, where those of its gradient are larger.
    void raise_ratios(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope, char* memory,
                      double* ratios, double* stiffness) {
        const Method& method = stepper.method;
        const double trusted = job.control->trusted_ratio, limit = method.stability_limit;
        estimate(stepper, spans, z0, slope, ratios);
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            if (!spans[r].moves()) continue;
            Row& row = rows[r];
            const Mode& mode = estimates[r].mode;
            row.error = ratios[r];
            ratios[r] = tightened(method, spans[r], r, ratios[r]);
            row.of_stability = 0;
            if (const double own = limit && mode.limits ? spans[r].size() * mode.rate : 0) {
                row.of_stability =
                    power(smaller(own / (job.control->stable_share * limit), 1e3), method.error_order);
                const bool shortened = own > limit / 2 && row.of_stability > smaller(ratios[r], 1.0);
                stiffness[r] = larger(stiffness[r], shortened ? limit : own);
            }
            row.needed = row.magnification * ratios[r] > trusted * row.slack || row.unpredictable ||
                         spans[r].size() > row.longest;
            any |= row.measured = ratios[r] <= 1 && row.of_stability <= 1 && (row.needed || row.carried);
            if (row.measured && !row.carried) perturbations.restart_tangent(r);
        }
        if (any) perturbations.measure_tangent(stepper, spans, z0, slope, memory, of_tangent);
        for (Index r = 0; r < system.rows; ++r) {
            if (!spans[r].moves()) continue;
            Row& row = rows[r];
            const double error = row.measured ? method.error_underestimate * of_tangent[r] / row.slack : 0;
            const double own = row.measured ? tightened(method, spans[r], r, error) : 0;
            if (row.measured && own <= 1) perturbations.keep_tangent(r);
            if (row.measured)
                row.carried = row.needed || row.magnification > trusted * row.slack ||
                              own > smaller(trusted * ratios[r], 1.0);
            const double ratio = larger(ratios[r], larger(row.of_stability, own));
            const double known =
                row.measured ? larger(error, row.error) : larger(row.magnification, 1.0) * row.error;
            if (passes(*job.control, spans[r].size(), ratio))
                row.accumulated.add(system.job, known * row.phase / row.slack);
            ratios[r] = ratio;
        }
        radius.note(stepper, spans, ratios);
    }

private:
    struct Row {
        Sampling sampling;
        AccumulatedError accumulated;
        double magnification, longest, slack, phase, of_stability;
        double error;  // the state's error ratio, before it is tightened
        bool unpredictable, needed, measured, carried;
    };

    System& system;
    const Job& job;
    const double unit;
    Perturbations perturbations;
    SpectralRadiusEstimator radius;
    Row* const rows;
    ModeEstimate* const estimates;
    Real *const changes, *const bends;
    double* const of_tangent;

    double tightened(const Method& method, const Span& span, Index r, double ratio) const {
        return rows[r].accumulated.tightened(system.job, system.controllers[r], method.error_order, ratio,
                                             span.size());
    }

    // Updates the estimates from which the gradient's error is predicted, for the rows that are due.
    void estimate(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope,
                  const double* ratios) {
        const Method& method = stepper.method;
        const double trusted = job.control->trusted_ratio;
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            const double size = spans[r].size();
            const bool due =
                rows[r].sampling.is_due(job, size) && ratios[r] <= trusted && radius.is_ready(method, r);
            if (size) rows[r].sampling.count(job, size, due);
            if (due)
                estimates[r].size =
                    ratios[r] > 1 ? size * __builtin_pow(ratios[r], -1.0 / method.error_order) : size;
            any |= estimates[r].due = due;
        }
        if (!any) return;
        find_motion(z0, stepper.z1, slope);
        radius.estimate(stepper, spans, z0, estimates);
        for (Index r = 0; r < system.rows; ++r)
            if (estimates[r].due) predict(method, r, spans[r], ratios[r]);
    }

    void predict(const Method& method, Index r, const Span& span, double ratio) {
        const auto& [due, rests, is_quiet, size, mode] = estimates[r];
        const double trusted = job.control->trusted_ratio, root = __builtin_sqrt(job.level);
        const bool always = job.control->control_gradient;
        const double elapsed =
            mode.decays * mode.rate * magnitude(span.t0 - system.controllers[r].clock.start);
        const double surviving = elapsed ? (1 + elapsed) * __builtin_exp(-elapsed) : 1;
        const double change = system.length(changes, r), bend = system.length(bends, r);
        const double own = quotient(2 * bend, larger(change, bend));
        const bool moves = change > job.noise * unit, is_exact = ratio < 1 / trusted;
        const double least = own > 1 || is_exact ? smaller(own, phase_by_error(method, bend, ratio)) : own;
        const double phase = own > 1 ? least : own, amplitude = smaller(amplitude_of(bend, phase), 1.0);
        Row& row = rows[r];
        row.slack = moves && amplitude > root && job.has_kinks && !always ? 1 / root : 1;
        const bool is_polynomial = is_exact && amplitude_of(bend, least) > trusted * trusted;
        const bool unseen = rests || (!mode.decays && size * mode.rate > method.stability_limit / 2);
        row.unpredictable = (unseen && surviving > trusted * job.level) || (moves && is_polynomial) ||
                            job.has_small_weight[r] || always;
        const double allowed = quotient(trusted * job.level / method.error_constant, surviving, infinity);
        row.longest = is_quiet
                          ? quotient(__builtin_pow(allowed, 1.0 / method.error_order), mode.rate, infinity)
                          : infinity;
        row.magnification = method.error_underestimate * quotient(surviving, amplitude);
        row.phase = moves * smaller(phase, 1.0);
    }

    double phase_by_error(const Method& method, double bend, double ratio) const {
        if (method.error_order == 2) return infinity;
        const double error = ratio * job.level * unit / method.error_constant;
        return __builtin_pow(quotient(error, 2 * bend), 1.0 / (method.error_order - 2));
    }

    double amplitude_of(double bend, double phase) const {
        return quotient(2 * bend, unit * phase * phase, infinity);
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
            ModeEstimate& own = estimates[r];
            const double change = system.length(changes, r), share = job.control->quiet_share / width;
            const Real most_change = Real(change * share), most_bend = Real(system.length(bends, r) * share);
            own.rests = !(change > job.noise * unit);
            own.is_quiet = false;
            for (Index i = r * width; i < r * width + looked_at; ++i) own.rests |= z0[i] == z1[i];
            for (Index i = r * width; !job.has_kinks && i < (r + 1) * width; ++i)
                own.is_quiet |= magnitude(changes[i]) <= most_change && magnitude(bends[i]) <= most_bend;
        }
    }
};
