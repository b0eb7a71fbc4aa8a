// Mirrors loop.py, and exports the functions that Python calls.
#pragma once
#include "aca.h"
#include "discontinuities.h"
#include "first_step.h"
#include "gradient_control.h"
#include "rosenbrock.h"
#include "runge_kutta.h"

class Solve {
public:
    explicit Solve(Job& job)
        : system(job),
          job(job),
          explicit_stepper(make<RungeKutta>(job.explicit_method)),
          stiff_stepper(make<Rosenbrock>(job.stiff_method)),
          aca(system, most_memory()),
          gradient_control(system),
          z(system.states(1)),
          slope(system.states(1)),
          fresh_slope(system.states(1)),
          spans(system.arena.zeros<Span>(system.rows)),
          rows(system.arena.zeros<Row>(system.rows)),
          ratios(system.arena.zeros<double>(system.rows)),
          stiffness(system.arena.zeros<double>(system.rows)) {
        if (job.control && job.moving_outcomes)
            discontinuities = new (system.arena.take<DiscontinuityCheck>(1)) DiscontinuityCheck(system);
        copy(z, (const Real*)job.z0, system.size);
        for (Index r = 0; r < system.rows; ++r) {
            rows[r].next_output = 1;
            rows[r].t0 = system.controllers[r].t;
            for (Index j = 0; j < (job.end_only || is_running(r) ? 1 : job.outputs.count); ++j)
                system.copy_row(output(j), z, r);
            rows[r].needs_slope = is_running(r);
            running += is_running(r);
            record_time(r);
        }
        // A row that takes no step is still evaluated, so it gets the initial state of a row that does.
        Index source = 0;
        while (source < system.rows - 1 && !is_running(source)) ++source;
        for (Index r = 0; r < system.rows; ++r)
            if (!is_running(r) && r != source)
                copy(z + r * system.width, z + source * system.width, system.width);
    }

    ~Solve() { __builtin_free(grid); }

    Status forward() {
        try {
            for (Index slice = job.slice; running && slice; --slice) attempt();
        } catch (Status failure) {
            copy(output(0), z, system.size);
            return reported(failure);
        }
        if (running) return PAUSED;
        for (Index r = 0; r < system.rows; ++r)
            for (Index i = system.controllers[r].accepted; i < job.grid.count; ++i)
                grid[i * system.rows + r] = system.controllers[r].t;
        return reported(DONE);
    }

    Status backward(const Real* grad_outputs, Real* grad_z0, void* const* sums, bool resuming) {
        if (!resuming) aca.begin_backward(grad_outputs, sums);
        return aca.backward(grad_z0);
    }

private:
    // A row that has finished waits at the start of its last step, where the field is known to be finite.
    struct Row {
        double t0, t1;
        Index next_output;
        bool needs_slope, stiff;
    };

    System system;
    Job& job;
    RungeKutta* const explicit_stepper;
    Rosenbrock* const stiff_stepper;
    Aca aca;
    GradientErrorControl gradient_control;
    DiscontinuityCheck* discontinuities = nullptr;  // null if there is nothing more to look for
    Real *const z, *const slope, *const fresh_slope;
    Span* const spans;
    Row* const rows;
    double *const ratios, *const stiffness;
    Index running = 0, grid_capacity = 0;
    double* grid = nullptr;

    void attempt() {
        find_first_slopes();
        if (job.control && job.grid.count == 1) find_first_sizes();
        for (Index r = 0; r < system.rows; ++r) {
            job.failed_row = r;
            rows[r].t1 = is_running(r) ? system.controllers[r].propose(job, r) : rows[r].t0;
            rows[r].stiff = system.controllers[r].stiff;
        }
        attempt_with(explicit_stepper);
        attempt_with(stiff_stepper);
    }

    void find_first_slopes() {
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            spans[r] = {rows[r].t0, rows[r].needs_slope ? system.controllers[r].clock.end : rows[r].t0};
            any |= rows[r].needs_slope;
        }
        if (!any) return;
        system.evaluate_start(spans, aca.memory_for(system.tape_bytes), z, fresh_slope);
        aca.record_slope(spans);
        for (Index r = 0; r < system.rows; ++r)
            if (spans[r].moves()) {
                system.copy_row(slope, fresh_slope, r);
                rows[r].needs_slope = false;
            }
    }

    void find_first_sizes() {
        const auto any_without_size = [&] {
            for (Index r = 0; r < system.rows; ++r) {
                if (is_running(r) && !system.controllers[r].size) {
                    job.failed_row = r;
                    return true;
                }
            }
            return false;
        };
        const Method& method = *(job.explicit_method ? job.explicit_method : job.stiff_method);
        if (!any_without_size()) return;
        estimate_first_steps(system, z, slope, system.arena.take<char>(system.tape_bytes),
                             method.error_order);
        if (any_without_size()) throw NON_FINITE;
    }

    // Attempts one step in the rows that currently use this stepper's method.
    void attempt_with(Stepper* stepper) {
        bool any = false;
        for (Index r = 0; stepper && r < system.rows; ++r) {
            spans[r] = {rows[r].t0, rows[r].stiff == (stepper == stiff_stepper) ? rows[r].t1 : rows[r].t0};
            spans[r].is_interpolated = stepper == stiff_stepper && job.control && holds_an_output(r);
            any |= spans[r].moves();
        }
        if (!any) return;
        char* memory = aca.memory_for(stepper->memory_bytes);
        system.set_steps(spans);
        stepper->step(spans, z, slope, memory, false);
        if (system.fault) throw FAULT;
        if (!accept_or_reject(*stepper, memory)) return;
        if (discontinuities && discontinuities->jumps_in(spans, z, stepper->z1)) {
            job.has_jumped = true;
            discontinuities = nullptr;
        }
        if (claim_outputs()) {
            stepper->complete(spans, z, memory);
            stepper->write_outputs(spans, z, output(0));
        }
        aca.record_step(*stepper, spans, z);
        advance(stepper->z1, stepper == explicit_stepper ? explicit_stepper->end_slope() : nullptr);
    }

    // Accepts or rejects each row's attempt. A rejected row's span is emptied. Returns whether any row is
    // left to move.
    bool accept_or_reject(Stepper& stepper, char* memory) {
        if (job.control) stepper.find_error_ratios(spans, z, slope, ratios);
        for (Index r = 0; !job.control && r < system.rows; ++r)
            if (spans[r].moves()) ratios[r] = system.is_finite(stepper.z1, r) ? 0 : infinity;
        const bool may_switch = &stepper == explicit_stepper && stiff_stepper;
        if (may_switch) {
            const auto [of_slopes, of_states] = stepper.stage_differences(z);
            for (Index r = 0; r < system.rows; ++r)
                stiffness[r] = quotient(system.length(of_slopes, r), system.length(of_states, r));
        }
        if (job.control && job.budget >= 0)
            gradient_control.raise_ratios(stepper, spans, z, slope, memory, ratios, stiffness);
        bool any = false, diverged = false;
        for (Index r = 0; r < system.rows; ++r) {
            if (!spans[r].moves()) continue;
            job.failed_row = r;
            if (system.controllers[r].accepts(job, spans[r].t1, ratios[r], stepper.method.error_order)) {
                any = true;
                if (may_switch) system.controllers[r].detect_stiffness(*job.control, stiffness[r]);
            } else {
                spans[r].t1 = spans[r].t0;
                diverged |= ratios[r] > job.control->diverged_ratio;
            }
        }
        // A diverged row may have left infinities on tapes that the accepted rows keep, so repeat without it.
        if (any && diverged && job.budget > 0) {
            system.set_steps(spans);
            stepper.step(spans, z, slope, memory, false);
        }
        return any;
    }

    bool holds_an_output(Index r) const {
        Index next = rows[r].next_output;
        while (next < job.outputs.count - 1 && system.output_time(next, r) == spans[r].t0) ++next;
        const double time = system.output_time(smaller(next, job.outputs.count - 1), r);
        return (time - spans[r].t0) * (time - spans[r].t1) < 0;
    }

    // Assigns to each span the output times that it covers. Returns whether there are any.
    bool claim_outputs() {
        bool any = false;
        for (Index r = 0; r < system.rows; ++r) {
            const double direction = system.controllers[r].clock.direction;
            Index& next = rows[r].next_output;
            spans[r].first_output = next;
            while (spans[r].moves() && next < job.outputs.count - 1 &&
                   direction * system.output_time(next, r) <= direction * spans[r].t1) {
                ++next;
                any = true;
            }
            spans[r].end_output = next;
        }
        return any;
    }

    void advance(const Real* z1, const Real* end_slope) {
        for (Index r = 0; r < system.rows; ++r) {
            if (!spans[r].moves()) continue;
            const double t = system.controllers[r].t = spans[r].t1;
            record_time(r);
            if (!is_running(r)) {
                system.copy_row(output(job.end_only ? 0 : job.outputs.count - 1), z1, r);
                --running;
                continue;
            }
            rows[r].t0 = t;
            system.copy_row(z, z1, r);
            rows[r].needs_slope = !end_slope || system.controllers[r].clock.jumps_at(t);
            if (!rows[r].needs_slope) system.copy_row(slope, end_slope, r);
        }
    }

    bool is_running(Index r) const { return system.controllers[r].t != system.controllers[r].clock.end; }
    Real* output(Index j) const { return (Real*)job.z + j * system.size; }

    void record_time(Index r) {
        const Index step = system.controllers[r].accepted;
        if (step == grid_capacity) {
            grid_capacity = 2 * grid_capacity + 64;
            void* longer = __builtin_realloc(grid, grid_capacity * system.rows * sizeof(double));
            if (!longer) throw OUT_OF_MEMORY;
            job.grid.values = grid = (double*)longer;
        }
        grid[step * system.rows + r] = system.controllers[r].t;
        job.grid.count = larger(job.grid.count, step + 1);
    }

    Status reported(Status status) {
        for (Index r = 0; r < system.rows; ++r) job.progress[r] = system.controllers[r];
        return system.fault ? FAULT : status;
    }

    template <class Kind>
    Kind* make(const Method* method) {
        return method ? new (system.arena.take<Kind>(1)) Kind(system, *method) : nullptr;
    }

    Index most_memory() const {
        const Index steps = larger(explicit_stepper ? explicit_stepper->memory_bytes : 0,
                                   stiff_stepper ? stiff_stepper->memory_bytes : 0);
        return steps + 64 + system.tape_bytes;
    }
};

// Python repeats `forward` and `backward` while they return PAUSED, and may `release` the solve at any time.

EXPORTED Index job_bytes() { return sizeof(Job) + sizeof(Method) + sizeof(Control) + sizeof(Progress); }

EXPORTED void release(Job* job) {
    delete (Solve*)job->solve;
    job->solve = nullptr;
}

EXPORTED Status forward(Job* job) {
    try {
        if (!job->solve) job->solve = new Solve(*job);
    } catch (...) {
        return OUT_OF_MEMORY;
    }
    return ((Solve*)job->solve)->forward();
}

EXPORTED Status backward(Job* job, const Real* grad_outputs, Real* grad_z0, void* const* sums,
                         Index resuming) {
    return ((Solve*)job->solve)->backward(grad_outputs, grad_z0, sums, resuming);
}
