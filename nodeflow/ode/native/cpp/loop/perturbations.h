// Mirrors gradients/tangent.py and step/power_iteration.py, which share the field's optional derivatives.
#pragma once
#include "stepper.h"

// The lengths of the power iteration's vector before, between and after two iterations, and the scalar
// product of the last two.
struct Iterations {
    double before, between, after, both;
};

class Perturbations {
public:
    explicit Perturbations(System& system) : system(system) {}

    void restart_tangent(Index r) {
        prepare();
        if (system.job.z0_has_gradient || system.controllers[r].accepted) set_to_first_direction(tangent, r);
        else clear(tangent + r * system.width, system.width);
    }

    // Takes the tangent through the step, and finds its error ratio for each row that moves.
    void measure_tangent(Stepper& stepper, const Span* spans, const Real* z0, const Real* first_slope,
                         char* memory, double* ratios) {
        system.job.has_tightened |= has_tighter_atol;
        system.evaluate_start(spans, tape, z0, slope);
        stepper.step(spans, z0, first_slope, memory, false);  // as Python does, so the counts agree
        system.push_forward(tape, tangent, slope);
        stepper.push_forward(spans, memory, tangent, slope, atol, ahead, ratios);
    }

    void keep_tangent(Index r) { system.copy_row(tangent, ahead, r); }

    void iterate(const Span* spans, const Real* z0) {
        prepare();
        system.evaluate_start(spans, tape, z0, slope);
        multiply(vector, once);
        multiply(once, twice);
    }

    // Returns what `iterate` found for one row, and updates that row's vector for the next iteration.
    Iterations keep_iterations(Index r) {
        const Iterations found{system.length(vector, r), system.length(once, r), system.length(twice, r),
                               system.dot(once, twice, r)};
        const Real length = Real(found.after), share = Real(system.job.control->first_vector_share);
        for (Index j = 0, i = r * system.width; j < system.width; ++i, ++j)
            vector[i] =
                (length > 0 && length < infinity ? twice[i] / length : 0) + share * system.first_direction[j];
        return found;
    }

private:
    System& system;
    Real *tangent = nullptr, *ahead, *slope, *atol, *vector, *once, *twice;
    char* tape;
    bool has_tighter_atol = false;

    // Few solves need a tangent, so its code is built and its memory allocated only on demand.
    void prepare() {
        if (!system.field.push_forward) throw NEEDS_TANGENT;
        if (tangent) return;
        Real** const vectors[] = {&tangent, &ahead, &slope, &atol, &vector, &once, &twice};
        for (Real** each : vectors) *each = system.states(1);
        tape = system.arena.take<char>(system.tape_bytes);
        for (Index r = 0; r < system.rows; ++r) set_to_first_direction(vector, r);
        const Real loosest = Real(system.job.control->loosest_tangent_atol);
        for (Index i = 0; i < system.padded; ++i) {
            atol[i] = smaller(system.atol[i], larger(system.rtol[i], loosest));
            has_tighter_atol |= i < system.size && atol[i] < system.atol[i];
        }
    }

    void set_to_first_direction(Real* x, Index r) const {
        copy(x + r * system.width, system.first_direction, system.width);
    }

    void multiply(const Real* x, Real* product) {
        system.field.jacobian_row(system.fixed, tape, system.scratch, system.fault, x, product, slope);
        system.make_finite(product);
    }
};
