// The base of both kinds of method, whose stages are summed into a step's end, error estimate and outputs.
#pragma once
#include "system.h"

// The gradients that pass from each step to the one before.
struct Adjoint {
    Real *z, *slope;
    const Real* outputs;
    bool slope_is_zero;
};

// As `stage_differences` in step/spectral_radius.py. Both are null for a method that is not explicit.
struct StageDifferences {
    const Real *of_slopes, *of_states;
};

// A step's `memory` is a tape for each stage, and whatever else its derivative needs.
class Stepper {
public:
    const Method& method;
    Index memory_bytes;
    Real *const stages, *const z1;

    // Fills `stages` and `z1`. A replay skips the stages that served only the error estimate.
    virtual void step(const Span* spans, const Real* z0, const Real* slope, char* memory, bool replay) = 0;
    // Evaluates the stages that only the interpolant needs.
    virtual void complete(const Span*, const Real*, char*) {}

    // The differences of the latest step, or of the step before if the method needs the slope at its end.
    virtual StageDifferences stage_differences(const Real*) { return {}; }
    virtual void keep_stage_differences() {}

    // Each moving row's error estimate, in units of the tolerance.
    virtual void find_error_ratios(const Span* spans, const Real* z0, const Real*, double* ratios) {
        measure(spans, stages, z0, z1, nullptr, ratios);
    }

    // Takes `tangent` through the latest step into `ahead`, and finds the error ratios of that derivative.
    void push_forward(const Span* spans, char* memory, const Real* tangent, const Real* first_change,
                      const Real* atol, Real* ahead, double* ratios) {
        Real* changes = grads;  // this memory is free until the backward pass
        for (Index i = 0; i < stages_taken; ++i) {
            Real* change = changes + i * system.padded;
            if (i == 0) copy(change, first_change, system.padded);
            else {
                to_state[i].into(work, tangent, system.h, changes);
                system.push_forward(tape(memory, i), work, change);
            }
            push_stage(i, memory, tangent, changes);
        }
        solution.into(ahead, tangent, system.h, changes);
        system.make_finite(ahead);
        system.make_finite(changes, stages_taken);
        measure(spans, changes, tangent, ahead, atol, ratios);
    }

    void write_outputs(const Span* spans, const Real* z0, Real* outputs) {
        const Index padded = system.padded, width = system.width;
        for (Index p = 0; p < method.powers; ++p)
            polynomial[p].into(powers + p * padded, nullptr, system.h, stages);
        for (Index r = 0; r < system.rows; ++r) {
            for (Index j = spans[r].first_output; j < spans[r].end_output; ++j) {
                const double time = system.output_time(j, r);
                const Real theta = Real((time - spans[r].t0) / (spans[r].t1 - spans[r].t0));
                Real* out = outputs + j * system.size;
                if (time == spans[r].t1) system.copy_row(out, z1, r);
                else horner(out + r * width, z0 + r * width, powers + r * width, theta);
            }
        }
    }

    // Takes `adjoint` from the step's end to its start.
    void pull_back(const Span* spans, char* memory, Adjoint& adjoint) {
        const Index padded = system.padded;
        system.set_steps(spans);
        copy(grad_z1, adjoint.z, padded);
        clear(grad_z0, padded);
        const bool has_outputs = pull_back_outputs(spans, adjoint.outputs);
        pull_back_stages(spans, memory, adjoint, has_outputs);
        to_start.into(grad_z0, grad_z0, nullptr, grads);
        for (Index r = 0; r < system.rows; ++r)
            if (spans[r].moves()) {
                system.copy_row(adjoint.z, grad_z0, r);
                system.copy_row(adjoint.slope, work, r);
            }
        adjoint.slope_is_zero = false;
    }

protected:
    System& system;
    // `grads` holds the gradients of each stage's state, then of z1, then of the interpolant's coefficients.
    Real *const work, *const powers, *const grads, *const grad_z1, *const grad_powers, *const grad_z0;
    Index stages_taken = method.stages;  // by the last attempt
    Sum solution, error, to_start;
    Sum *const to_state, *const from_later, *const polynomial;

    Stepper(System& system, const Method& method)
        : method(method),
          memory_bytes(method.all_stages * system.tape_bytes),
          stages(system.states(method.all_stages)),
          z1(system.states(1)),
          system(system),
          work(system.states(1)),
          powers(system.states(method.powers)),
          grads(system.states(method.all_stages + 1 + method.powers)),
          grad_z1(grads + method.all_stages * system.padded),
          grad_powers(grad_z1 + system.padded),
          grad_z0(system.states(1)),
          solution(sum()),
          error(sum()),
          to_start(sum()),
          to_state(sums(method.all_stages)),
          from_later(sums(method.all_stages)),
          polynomial(sums(method.powers)) {
        const Index n = method.all_stages;
        const double one = 1;
        solution.with(method.b, n);
        error.with(method.error, n);
        for (Index i = 0; i < n; ++i) {
            to_state[i].with(method.a + i * n, i);
            from_later[i].with(method.a + i, n, 0, n).with(method.b + i, 1, n);
            from_later[i].with(method.interpolant + i, method.powers, n + 1, n);
            to_start.with(&one, 1, i + 1);
        }
        for (Index p = 0; p < method.powers; ++p) polynomial[p].with(method.interpolant + p * n, n);
    }

    // Fills the stages' part of `grads`, and leaves the gradient of the first slope in `work`.
    virtual void pull_back_stages(const Span* spans, char* memory, const Adjoint& adjoint,
                                  bool has_outputs) = 0;

    // The error ratios of a step with these stages from one state to another.
    virtual void measure(const Span* spans, const Real* slopes, const Real* from, const Real* to,
                         const Real* atol, double* ratios) {
        error.into(work, nullptr, system.h, slopes);
        system.scale(work, from, to, atol);
        for (Index r = 0; r < system.rows; ++r)
            if (spans[r].moves()) ratios[r] = system.norm(work, r);
    }

    // Turns the tangent of a stage's slope into that of the stage. They differ only in a Rosenbrock method.
    virtual void push_stage(Index, char*, const Real*, Real*) {}

    char* tape(char* memory, Index stage) const { return memory + stage * system.tape_bytes; }

    void evaluate_stage(const Span* spans, Index i, const Real* state, char* memory) {
        system.set_stage_times(spans, method.times[i]);
        system.evaluate(tape(memory, i), state, stages + i * system.padded);
    }

    Sum sum() { return Sum(system.arena, method.all_stages + 1 + method.powers, system.padded); }

    __attribute__((noinline)) Sum* sums(Index count) {
        Sum* all = system.arena.take<Sum>(count);
        for (Index i = 0; i < count; ++i) all[i] = sum();
        return all;
    }

private:
    void horner(Real* __restrict out, const Real* z0, const Real* coefficients, Real theta) const {
        const Index padded = system.padded, highest = method.powers - 1;
        for_row(system.width, [&](Index i, auto sum) {
            for (Index p = highest; p >= 0; --p)
                sum = theta * (sum + load(sum, coefficients + p * padded + i));
            store(out + i, load(sum, z0 + i) + sum);
        });
    }

    bool pull_back_outputs(const Span* spans, const Real* grad_outputs) {
        const Index padded = system.padded, width = system.width;
        bool any = false;
        clear(grad_powers, method.powers * padded);
        for (Index r = 0; r < system.rows; ++r) {
            for (Index j = spans[r].first_output; j < spans[r].end_output; ++j) {
                const double time = system.output_time(j, r);
                const Real theta = Real((time - spans[r].t0) / (spans[r].t1 - spans[r].t0));
                const Real* grad = grad_outputs + j * system.size + r * width;
                const bool at_end = time == spans[r].t1;
                add((at_end ? grad_z1 : grad_z0) + r * width, 1, grad);
                Real power = 1;
                for (Index p = 0; p < method.powers && !at_end; ++p)
                    add(grad_powers + p * padded + r * width, power *= theta, grad);
                any |= !at_end;
            }
        }
        return any;
    }

    void add(Real* __restrict row, Real weight, const Real* other) const {
        for_row(system.width,
                [&](Index i, auto x) { store(row + i, load(x, row + i) + weight * load(x, other + i)); });
    }
};
