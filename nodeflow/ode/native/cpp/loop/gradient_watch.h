// control/gradient_watch.py and gradients/tangent.py: holding a step's derivative to the tolerances too.
#pragma once
#include "stepper.h"

class GradientWatch {
public:
    explicit GradientWatch(System& system)
        : system(system),
          rows(system.arena.zeros<Row>(system.rows)),
          change(system.states(3)),
          own_stiffness(system.arena.zeros<double>(system.rows)),
          given_start(system.clocks[0].size) {}

    // Raises each row's error ratio, and any stiffness, to those of its gradient, where they are measured.
    void judge(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope, char* memory,
               double* ratios, double* stiffness) {
        const Suspicion& settings = *system.job.suspicion;
        bool any_watched = false, any_suspect = false, motion_is_known = false;
        for (Index r = 0; r < system.rows; ++r) {
            Row& row = rows[r];
            row.passed = spans[r].moves() && ratios[r] <= 1;
            const double first_limit = given_start || settings.always ? 1 : settings.rests_above;
            const double limit = row.awake                   ? 1
                                 : system.clocks[r].accepted ? settings.wakes_below
                                                             : first_limit;
            row.watched = row.passed && ratios[r] <= limit;
            any_watched |= row.watched;
            row.vouched =
                row.vouched_steps > 0 && magnitude(spans[r].t1 - spans[r].t0) <= 1.01 * row.vouched_size;
            row.suspect = row.watched && !row.vouched;
            if (row.suspect && !row.carried && !settings.always) {
                if (!motion_is_known) {
                    find_motion(z0, stepper.z1, slope);
                    motion_is_known = true;
                }
                row.suspect = !is_ordinary(r, ratios[r], stepper.method.error_order);
            }
            any_suspect |= row.suspect;
        }
        if (!any_watched) return;
        const Real* error =
            any_suspect ? push_forward(stepper, spans, z0, slope, memory, stiffness) : nullptr;
        for (Index r = 0; r < system.rows; ++r) {
            Row& row = rows[r];
            double own = row.suspect ? system.norm(error, r) : 0;
            if (own == infinity) {
                own = 0;
                row.suspect = false;
            }
            if (row.suspect && own <= 1) system.copy_row(tangent, ahead, r);
            note(row, row.passed && own <= 1, magnitude(spans[r].t1 - spans[r].t0), ratios[r], own);
            ratios[r] = larger(ratios[r], own);
            if (row.suspect && stiffness) stiffness[r] = larger(stiffness[r], own_stiffness[r]);
        }
    }

private:
    struct Row {
        bool awake, carried, passed, watched, vouched, suspect;
        double vouched_size;
        Index vouched_steps;
    };

    System& system;
    Row* const rows;
    Real* const change;  // followed by the bend and the tolerance
    double* const own_stiffness;
    const bool given_start;
    Real *tangent = nullptr, *ahead, *first_slope;
    char* first_tape;

    void note(Row& row, bool accepted, double size, double ratio, double own) const {
        const Suspicion& settings = *system.job.suspicion;
        row.awake |= row.watched;
        if (!accepted) return;
        row.awake = row.watched &&
                    (ratio < settings.rests_above || own > settings.outweighs * ratio || settings.always);
        row.carried = row.awake && row.suspect;
        if (settings.always || !row.watched) return;
        if (row.vouched || own >= settings.rests_above) --row.vouched_steps;
        else {
            row.vouched_size = size;
            row.vouched_steps = settings.vouches_for;
        }
    }

    void find_motion(const Real* z0, const Real* z1, const Real* slope) {
        for (Index i = 0, padded = system.padded; i < padded; i += lanes) {
            const Vector start = at(z0, i);
            at(change, i) = at(z1, i) - start;
            at(change, padded + i) = at(change, i) - at(system.h, i) * at(slope, i);
            at(change, 2 * padded + i) =
                (start < 0 ? -start : start) * at(system.rtol, i) + at(system.atol, i);
        }
    }

    bool is_ordinary(Index r, double ratio, Index order) const {
        const Suspicion& settings = *system.job.suspicion;
        for (Index i = r * system.width; system.width <= settings.few_elements && i < (r + 1) * system.width;
             ++i)
            if (change[i] == 0 && change[system.padded + i] == 0) return false;
        const auto length = [&](Index part) {
            return __builtin_sqrt(
                System::sum_of_squares(change + part * system.padded + r * system.width, system.width));
        };
        const double size = length(2) / settings.level, bent = 2 * length(1) / size;
        const double moved = larger(length(0) / size, bent / 2), swing = moved * moved / bent;
        double predicted = __builtin_pow(bent, order / 2.0) / settings.level;
        for (Index i = 2; i <= order; ++i) predicted /= i;
        return settings.least_swing < swing && swing < settings.most_swing &&
               ratio >= settings.too_good * predicted;
    }

    // Returns the tangent's error in units of the tolerance.
    const Real* push_forward(Stepper& stepper, const Span* spans, const Real* z0, const Real* slope,
                             char* memory, bool with_stiffness) {
        if (!system.field.push_forward) throw NEEDS_TANGENT;
        if (!tangent) {
            tangent = system.states(1);
            ahead = system.states(1);
            first_slope = system.states(1);
            first_tape = system.arena.take<char>(system.tape_bytes);
        }
        for (Index r = 0; r < system.rows; ++r) {
            if (rows[r].carried) continue;
            if (system.job.z0_has_gradient || system.clocks[r].accepted)
                copy(tangent + r * system.width, system.first_direction, system.width);
            else clear(tangent + r * system.width, system.width);
        }
        system.set_start_times(spans);
        system.evaluate(first_tape, z0, first_slope);
        stepper.step(spans, z0, slope, memory, false);  // as in Python, so that both count alike
        system.push_forward(first_tape, tangent, first_slope);
        return stepper.push_forward(memory, tangent, first_slope, ahead,
                                    with_stiffness ? own_stiffness : nullptr);
    }
};
