// Mirrors step/runge_kutta.py, and adds the step's derivative and the stage differences that show stiffness.
#pragma once
#include "stepper.h"

class RungeKutta final : public Stepper {
public:
    RungeKutta(System& system, const Method& method)
        : Stepper(system, method),
          last(method.stages - 1),
          of_slopes(sum().with(method.of_slopes, method.stages)),
          of_states(sum().with(method.of_states, method.stages)),
          differences(system.states(2)) {}

    const Real* end_slope() const {
        return method.first_same_as_last ? stages + last * system.padded : nullptr;
    }

    void step(const Span* spans, const Real* z0, const Real* slope, char* memory, bool replay) override {
        copy(stages, slope, system.padded);
        for (Index i = 1; i < method.stages - method.first_same_as_last; ++i) stage(spans, i, z0, memory);
        solution.into(z1, z0, system.h, stages);
        if (method.first_same_as_last && !(replay && system.job.outputs.count <= 2))
            evaluate_stage(spans, last, z1, memory);
    }

    void complete(const Span* spans, const Real* z0, char* memory) override {
        for (Index i = method.stages; i < method.all_stages; ++i) stage(spans, i, z0, memory);
    }

    StageDifferences stage_differences(const Real* z0) override {
        const Index padded = system.padded;
        const Real weight = Real(method.of_end_slope);
        if (!weight) keep_stage_differences();
        for (Index i = 0; weight && i < padded; i += lanes) at(differences, i) += weight * at(stages, i);
        system.scale(differences, z0, z1);
        system.scale(differences + padded, z0, z1);
        return {differences, differences + padded};
    }

    void keep_stage_differences() override {
        of_slopes.into(differences, nullptr, nullptr, stages);
        of_states.into(differences + system.padded, nullptr, nullptr, stages);
    }

private:
    const Index last;
    const Sum of_slopes, of_states;
    Real* const differences;

    void stage(const Span* spans, Index i, const Real* z0, char* memory) {
        to_state[i].into(work, z0, system.h, stages);
        evaluate_stage(spans, i, work, memory);
    }

    void pull_back_stages(const Span* spans, char* memory, const Adjoint& adjoint,
                          bool has_outputs) override {
        const Index padded = system.padded;
        for (Index i = method.all_stages - 1; i > 0; --i) {
            const bool starts_next_step = i == last && method.first_same_as_last;
            const bool carries = starts_next_step && !adjoint.slope_is_zero;
            if ((i > last || starts_next_step) && !has_outputs && !carries) {
                clear(grads + i * padded, padded);
                continue;
            }
            from_later[i].into(work, nullptr, system.h, grads);
            for (Index r = 0; carries && r < system.rows; ++r)
                for (Index j = r * system.width; spans[r].moves() && j < (r + 1) * system.width; ++j)
                    work[j] += adjoint.slope[j];
            system.pull_back(tape(memory, i), work, grads + i * padded);
        }
        from_later[0].into(work, nullptr, system.h, grads);
    }
};
