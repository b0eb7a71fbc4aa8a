// Mirrors step/stiff/rosenbrock.py, and adds the step's derivatives. methods/stiff.py has the formula.
#pragma once
#include "growth.h"
#include "stepper.h"

// An LU factorisation with row pivoting. A matrix that is singular or not finite gives NaN, which rejects the
// step.
struct Factors {
    Real* lu;  // with the reciprocals of the diagonal
    int* pivots;
    Index n;

    __attribute__((noinline)) void factorise() {
        for (Index k = 0; k < n; ++k) {
            Index best = k;
            for (Index i = k + 1; i < n; ++i)
                if (magnitude(lu[i * n + k]) > magnitude(lu[best * n + k])) best = i;
            pivots[k] = int(best);
            for (Index j = 0; best != k && j < n; ++j) swap(lu[k * n + j], lu[best * n + j]);
            const Real pivot = lu[k * n + k];
            const Real inverse = lu[k * n + k] =
                pivot != 0 && pivot - pivot == 0 ? 1 / pivot : __builtin_nan("");
            for (Index i = k + 1; i < n; ++i)
                subtract(lu + i * n, lu[i * n + k] *= inverse, lu + k * n, k + 1, n);
        }
    }

    __attribute__((noinline)) void solve(Real* x) const {
        for (Index i = 0; i < n; ++i) swap(x[i], x[pivots[i]]);
        for (Index i = 1; i < n; ++i) x[i] -= dot(lu + i * n, x, 0, i);
        for (Index i = n - 1; i >= 0; --i) x[i] = (x[i] - dot(lu + i * n, x, i + 1, n)) * lu[i * n + i];
    }

    __attribute__((noinline)) void solve_transposed(Real* x) const {
        for (Index i = 0; i < n; ++i) subtract(x, x[i] *= lu[i * n + i], lu + i * n, i + 1, n);
        for (Index i = n - 1; i > 0; --i) subtract(x, x[i], lu + i * n, 0, i);
        for (Index i = n - 1; i >= 0; --i) swap(x[i], x[pivots[i]]);
    }

private:
    static void subtract(Real* __restrict x, Real factor, const Real* y, Index from, Index to) {
        for (Index j = from; j < to; ++j) x[j] -= factor * y[j];
    }
    static Real dot(const Real* x, const Real* y, Index from, Index to) {
        Real total = 0;
        for (Index j = from; j < to; ++j) total += x[j] * y[j];
        return total;
    }
};

// A step's memory holds the tapes, then the stages, then each row's LU factors and pivots. Tape 0 belongs to
// the evaluation that gives the Jacobian.
class Rosenbrock final : public Stepper {
public:
    Rosenbrock(System& system, const Method& method)
        : Stepper(system, method),
          tapes_bytes(memory_bytes),
          coupling(sums(method.all_stages)),
          from_coupled(sums(method.stages)),
          drift(system.states(1)),
          unit(system.states(1)),
          part(system.states(1)),
          grad_forcings(system.states(method.stages)),
          by_time(system.arena.take<Real>(system.rows)),
          jacobians(system.arena.take<Real>(system.size * system.width)),
          growing_modes(system, method) {
        const Index n = method.all_stages;
        memory_bytes += (method.stages * system.padded + system.size * system.width) * sizeof(Real) +
                        system.size * sizeof(int);
        for (Index i = 0; i < n; ++i) coupling[i].with(method.c + i * n, i);
        for (Index i = 0; i < method.stages; ++i) from_coupled[i].with(method.c + i, method.stages, 0, n);
    }

    void step(const Span* spans, const Real* z0, const Real* slope, char* memory, bool replay) override {
        const Index padded = system.padded;
        stages_taken = method.stages;
        for (Index r = 0; r < system.rows && !replay; ++r)
            if (spans[r].is_interpolated) stages_taken = method.all_stages;
        linearise(spans, z0, memory);
        for (Index i = 0; i < stages_taken; ++i) {
            Real* k = stages + i * padded;
            if (i > 0) {
                to_state[i].into(work, z0, system.h, stages);
                evaluate_stage(spans, i, work, memory);
            }
            coupling[i].into(k, i > 0 ? k : slope, nullptr, stages);
            const Real gamma = Real(method.gamma), d = Real(method.d[i]);
            for (Index j = 0; j < padded; j += lanes)
                at(k, j) = gamma * (d ? at(k, j) + d * at(drift, j) : at(k, j));
            for (Index r = 0; r < system.rows; ++r) factors(memory, r).solve(k + r * system.width);
        }
        solution.into(z1, z0, system.h, stages);
        copy(kept_stages(memory), stages, method.stages * padded);
    }

    void find_error_ratios(const Span* spans, const Real* z0, const Real* slope, double* ratios) override {
        Stepper::find_error_ratios(spans, z0, slope, ratios);
        for (Index r = 0, n = system.width; r < system.rows; ++r)
            if (spans[r].moves())
                ratios[r] = larger(
                    ratios[r], growing_modes.error_ratio(r, spans[r], jacobians + r * n * n, z0, z1, slope));
    }

private:
    const Index tapes_bytes;
    Sum *const coupling, *const from_coupled;
    Real *const drift, *const unit, *const part, *const grad_forcings, *const by_time, *const jacobians;
    GrowingModes growing_modes;

    Real* kept_stages(char* memory) const { return (Real*)(memory + tapes_bytes); }

    Factors factors(char* memory, Index r) const {
        const Index n = system.width;
        Real* matrices = kept_stages(memory) + method.stages * system.padded;
        return {matrices + r * n * n, (int*)(matrices + system.size * n) + r * n, n};
    }

    // The systems are independent, so one vector-Jacobian product gives the same row of all their Jacobians.
    void linearise(const Span* spans, const Real* z0, char* memory) {
        const Index n = system.width;
        system.evaluate_start(spans, memory, z0, part);
        for (Index i = 0; i < n; ++i) {
            for (Index r = 0; r < system.rows; ++r) unit[r * n + i] = 1;
            system.field.jacobian_row(system.fixed, memory, system.scratch, system.fault, unit, part,
                                      by_time);
            for (Index r = 0; r < system.rows; ++r) {
                const Real h = system.h[r * n], gamma_h = Real(method.gamma) * h;
                Real* line = factors(memory, r).lu + i * n;
                for (Index j = 0; j < n; ++j) line[j] = (i == j) - (h ? gamma_h * part[r * n + j] : 0);
                copy(jacobians + (r * n + i) * n, part + r * n, n);
                drift[r * n + i] = h ? h * by_time[r] : 0;
                unit[r * n + i] = 0;
            }
        }
        for (Index r = 0; r < system.rows; ++r) factors(memory, r).factorise();
    }

    void measure(const Span* spans, const Real* slopes, const Real* from, const Real* to, const Real* atol,
                 double* ratios) override {
        Stepper::measure(spans, slopes, from, to, atol, ratios);
        for (Index i = method.stages; i < stages_taken; ++i) {
            for (Index j = 0; j < system.padded; j += lanes)
                at(work, j) = at(system.h, j) * at(slopes, i * system.padded + j);
            system.scale(work, from, to, atol);
            for (Index r = 0; r < system.rows; ++r)
                if (spans[r].is_interpolated) ratios[r] = larger(ratios[r], system.norm(work, r));
        }
    }

    void push_stage(Index i, char* memory, const Real* tangent, Real* changes) override {
        Real* change = changes + i * system.padded;
        for (Index r = 0; r < system.rows; ++r) by_time[r] = Real(method.d[i]);
        system.field.push_jacobian(system.fixed, memory, system.scratch, system.fault, tangent,
                                   stages + i * system.padded, by_time, part);
        coupling[i].into(change, change, nullptr, changes);
        for (Index j = 0; j < system.padded; j += lanes)
            at(change, j) = Real(method.gamma) * (at(change, j) + at(system.h, j) * at(part, j));
        for (Index r = 0; r < system.rows; ++r) factors(memory, r).solve(change + r * system.width);
    }

    void pull_back_stages(const Span*, char* memory, const Adjoint&, bool) override {
        const Index padded = system.padded;
        clear(grads + method.stages * padded, (method.all_stages - method.stages) * padded);  // defect stages
        for (Index i = method.stages - 1; i >= 0; --i) {
            Real* forcing = grad_forcings + i * padded;
            from_later[i].into(work, nullptr, system.h, grads);
            from_coupled[i].into(work, work, nullptr, grad_forcings);
            for (Index r = 0; r < system.rows; ++r)
                factors(memory, r).solve_transposed(work + r * system.width);
            for (Index j = 0; j < padded; j += lanes) at(forcing, j) = Real(method.gamma) * at(work, j);
            if (i > 0) system.pull_back(tape(memory, i), forcing, grads + i * padded);

            // The stage also depends on the start through h (J k + d df/dt).
            for (Index j = 0; j < padded; j += lanes) at(work, j) = at(system.h, j) * at(forcing, j);
            for (Index r = 0; r < system.rows; ++r) by_time[r] = Real(method.d[i]);
            system.field.curvature(system.fixed, memory, system.scratch, system.fault, work,
                                   kept_stages(memory) + i * padded, by_time, part, system.sums);
            for (Index j = 0; j < padded; j += lanes) at(grad_z0, j) += at(part, j);
        }
        copy(work, grad_forcings, padded);
    }
};
