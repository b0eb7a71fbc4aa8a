// gradients/tangent.py and step/power_iteration.py, which both need the field's further derivatives.
#pragma once
#include "stepper.h"

// The lengths of the power iteration's vector before, between and after two iterations, and the scalar
// product of the last two.
struct Iterations {
    double before, between, after, both;
};

class Perturbations {
public:
    explicit Perturbations(System& system)
        : system(evaluable(system)),
          tangent(system.states(1)),
          ahead(system.states(1)),
          slope(system.states(1)),
          vector(system.states(1)),
          once(system.states(1)),
          twice(system.states(1)),
          tape(system.arena.take<char>(system.tape_bytes)) {
        for (Index r = 0; r < system.rows; ++r) set_to_first_direction(vector, r);
    }

    void restart_tangent(Index r) {
        if (system.job.z0_has_gradient || system.clocks[r].accepted) set_to_first_direction(tangent, r);
        else clear(tangent + r * system.width, system.width);
    }

    // Raises each row's ratio to that of the tangent's error.
    void measure_tangent(Stepper& stepper, const Span* spans, const Real* z0, const Real* first_slope,
                         char* memory, double* ratios) {
        evaluate_start(spans, z0);
        stepper.step(spans, z0, first_slope, memory, false);  // as in Python, so that both count alike
        system.push_forward(tape, tangent, slope);
        stepper.push_forward(spans, memory, tangent, slope, ahead, ratios);
    }

    void keep_tangent(Index r) { system.copy_row(tangent, ahead, r); }

    void iterate(const Span* spans, const Real* z0) {
        evaluate_start(spans, z0);
        multiply(vector, once);
        multiply(once, twice);
    }

    // What `iterate` has found for one row, which then moves on to its next vector.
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
    Real *const tangent, *const ahead, *const slope, *const vector, *const once, *const twice;
    char* const tape;

    static System& evaluable(System& system) {
        if (!system.field.push_forward) throw NEEDS_TANGENT;
        return system;
    }

    void set_to_first_direction(Real* x, Index r) const {
        copy(x + r * system.width, system.first_direction, system.width);
    }

    void multiply(const Real* x, Real* product) {
        system.field.jacobian_row(system.fixed, tape, system.scratch, system.fault, x, product, slope);
        system.make_finite(product);
    }

    void evaluate_start(const Span* spans, const Real* z0) {
        system.set_start_times(spans);
        system.evaluate(tape, z0, slope);
    }
};
