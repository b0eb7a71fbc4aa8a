// Mirrors control/adaptive.py, step_size.py, fixed.py and stiffness.py, for one row of the state.
#pragma once
#include "clock.h"

inline bool is_shortest(const Control& control, double size) {
    return size <= control.min_step * (1 + control.sliver);
}

// Whether an adaptive step of this size and error ratio is accepted.
inline bool passes(const Control& control, double size, double ratio) {
    return ratio <= 1 || (control.force_min_step && ratio < infinity && is_shortest(control, size));
}

struct Controller : Progress {
    Clock clock;
    double stop, previous_ratio;
    Index non_finite_in_a_row, stiff_steps, calm_steps;

    void begin(const Job& job, double start, double end, double warm_size) {
        clock.set(job, start, end);
        t = start;
        stop = job.control ? clock.stop_after(start) : end;
        previous_ratio = 1;
        stiff = !job.explicit_method;
        size = warm_size || !job.control ? warm_size : job.control->first_step;
    }

    // The time at which the next attempt ends.
    double propose(const Job& job, Index row) {
        if (!job.control) return job.stops.values[accepted * job.rows + row];
        const Control& control = *job.control;
        const double room = magnitude(stop - t);
        double step = size = smaller(larger(size, control.min_step), control.max_step);
        if (accepted + rejected >= control.max_steps) throw OUT_OF_STEPS;
        if (step * (1 + control.sliver) >= room) return stop;
        const bool is_given_first_step = size == control.first_step && accepted + rejected == 0;
        if (2 * step > room && control.even_finish && !is_given_first_step)
            step = larger(0.5 * room, control.min_step);
        if (step < 1e-15 * magnitude(t) + 1e-300 && step < 4 * ulp(t))
            throw non_finite_in_a_row ? NON_FINITE : TOO_SHORT;
        return t + clock.direction * step;
    }

    // Fixed steps have a ratio of 0, or of infinity for a state that is not finite.
    bool accepts(const Job& job, double t1, double ratio, Index order) {
        if (!job.control) {
            if (ratio > 0) throw NON_FINITE;
            return ++accepted;
        }
        const Control& control = *job.control;
        const double step = magnitude(t1 - t);
        const bool at_minimum = is_shortest(control, step);
        non_finite_in_a_row = ratio < infinity ? 0 : non_finite_in_a_row + 1;
        if (!passes(control, step, ratio)) {
            ++rejected;
            if (non_finite_in_a_row >= (at_minimum ? 1 : control.max_non_finite_in_a_row)) throw NON_FINITE;
            if (at_minimum) throw TOO_SHORT;
            size = step * factor(control, ratio, 1.0 / order, 0);
            return false;
        }
        ++accepted;
        const double growth = factor(control, ratio, control.gain / order, control.previous_gain / order);
        size = step * (control.shrink_after_accepting ? growth : larger(growth, 1.0));
        previous_ratio = larger(ratio, control.lowest_remembered_ratio);
        if (!warm_step) warm_step = size;
        if (t1 == stop) stop = clock.stop_after(t1);
        return true;
    }

    // Counts the stiff ones among the accepted explicit steps, and switches method once there are enough.
    void detect_stiffness(const Control& control, double stiffness) {
        const bool is_stiff = stiffness > control.stiffness_limit;
        calm_steps = is_stiff ? 0 : calm_steps + 1;
        stiff_steps = calm_steps < control.calm_steps ? stiff_steps + is_stiff : 0;
        stiff = stiff_steps == control.stiff_steps;
    }

private:
    double factor(const Control& control, double ratio, double gain, double previous_gain) const {
        if (ratio == 0) return control.max_factor;
        double growth = control.safety * __builtin_pow(ratio, -gain);
        if (previous_gain) growth *= __builtin_pow(previous_ratio, previous_gain);
        return smaller(larger(growth, control.min_factor), control.max_factor);
    }
};
