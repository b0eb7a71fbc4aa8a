// Mirrors gradients/aca.py. Steps keep their tapes while those fit the budget. Later steps keep only their
// initial state, and the backward pass replays them.
#pragma once
#include "checkpoints.h"

class Aca {
public:
    Aca(System& system, Index most_memory)
        : system(system),
          job(system.job),
          keeping(job.budget > 0),
          spare(system.arena.take<char>(most_memory)),
          slope(system.states(1)),
          part(system.states(1)),
          recomputed(system.states(1)),
          adjoint{system.states(1), system.states(1)},
          checkpoints(system) {}

    // Returns memory for the tapes of an evaluation or a step. Beyond the budget, a spare buffer is reused.
    char* memory_for(Index bytes) {
        keeping &= job.saved_bytes + weight(bytes) <= job.budget;
        if (!keeping) return spare;
        if (unclaimed_bytes < bytes || !unclaimed)
            unclaimed = system.arena.take<char>(unclaimed_bytes = bytes);
        return unclaimed;
    }

    // Records the first slope of the rows that move in `spans`. A replayed step recomputes its own instead.
    void record_slope(const Span* spans) {
        if (keeping) append(nullptr, spans, system.tape_bytes);
    }

    void record_step(Stepper& stepper, const Span* spans, const Real* z0) {
        if (job.budget < 0) return;
        append(&stepper, spans, keeping ? stepper.memory_bytes : 0);
        if (!keeping) checkpoints.admit(*last, z0);
    }

    void begin_backward(const Real* grad_outputs, void* const* sums) {
        system.sums = sums;
        next = last;
        recomputing = nullptr;
        adjoint.outputs = grad_outputs;
        adjoint.slope_is_zero = true;
        copy(adjoint.z, grad_outputs + (job.end_only ? 0 : job.outputs.count - 1) * system.size, system.size);
        clear(adjoint.slope, system.padded);
    }

    Status backward(Real* grad_z0) {
        for (Index slice = job.slice; next; next = next->previous) {
            for (; !next->memory && !next->z0 && recomputing != next && slice; --slice) recompute_one_step();
            if (slice-- == 0) return PAUSED;
            if (!next->stepper) pull_back_slope(next->spans, next->memory);
            else if (next->memory) next->stepper->pull_back(next->spans, next->memory, adjoint);
            else replay(*next->stepper, next->spans, next->z0 ? next->z0 : recomputed);
            if (next->z0) checkpoints.release_latest();
            recomputing = nullptr;
        }
        copy(grad_z0, adjoint.z, system.size);
        for (Index r = 0; r < system.rows && !job.end_only; ++r) {
            // The first output is z0 itself, and so is every output of a row whose interval has no length.
            const Clock& clock = system.controllers[r].clock;
            for (Index j = 0; j < (clock.start == clock.end ? job.outputs.count - 1 : 1); ++j)
                for (Index i = r * system.width; i < (r + 1) * system.width; ++i)
                    grad_z0[i] += adjoint.outputs[j * system.size + i];
        }
        return DONE;
    }

private:
    System& system;
    Job& job;
    bool keeping;
    char *const spare, *unclaimed = nullptr;
    Index unclaimed_bytes = 0;
    Real *const slope, *const part, *const recomputed;
    Adjoint adjoint;
    Checkpoints checkpoints;
    Record *last = nullptr, *next = nullptr;
    Record* recomputing = nullptr;  // the step that starts from `recomputed`
    Index next_to_hold = 0;

    Index weight(Index bytes) const { return bytes + sizeof(Record) + system.rows * sizeof(Span); }

    void append(Stepper* stepper, const Span* spans, Index bytes) {
        Record* record = system.arena.take<Record>(1);
        *record = {last, nullptr, stepper, system.arena.take<Span>(system.rows),
                   keeping ? unclaimed : nullptr};
        if (last) {
            last->next = record;
            record->number = last->number + 1;
        }
        copy(record->spans, spans, system.rows);
        last = record;
        unclaimed = nullptr;
        job.saved_bytes += weight(bytes);
    }

    // Advances one step from the latest checkpoint towards the step that the backward pass needs next.
    void recompute_one_step() {
        if (!recomputing) copy(recomputed, (recomputing = checkpoints.latest)->z0, system.padded);
        if (recomputing->z0) next_to_hold = checkpoints.next_to_hold(next->number);
        const Span* spans = recomputing->spans;
        step_again(*recomputing->stepper, spans, recomputed);
        for (Index r = 0; r < system.rows; ++r)
            if (spans[r].moves() && spans[r].t1 != system.controllers[r].clock.end)
                system.copy_row(recomputed, recomputing->stepper->z1, r);
        recomputing = recomputing->next;
        if (recomputing->number == next_to_hold && recomputing != next)
            checkpoints.hold(*recomputing, recomputed);
    }

    // Repeats a step in the spare buffer. Returns the first slope's tape, which lies after the step's memory.
    char* step_again(Stepper& stepper, const Span* spans, const Real* z0) {
        char* tape = spare + stepper.memory_bytes + (-stepper.memory_bytes & 63);
        system.set_steps(spans);
        system.evaluate_start(spans, tape, z0, slope);
        stepper.step(spans, z0, slope, spare, true);
        return tape;
    }

    void replay(Stepper& stepper, const Span* spans, const Real* z0) {
        char* tape = step_again(stepper, spans, z0);
        bool has_outputs = false;
        for (Index r = 0; r < system.rows; ++r) has_outputs |= spans[r].end_output > spans[r].first_output;
        if (has_outputs) stepper.complete(spans, z0, spare);
        stepper.pull_back(spans, spare, adjoint);
        pull_back_slope(spans, tape);
    }

    void pull_back_slope(const Span* spans, char* tape) {
        if (adjoint.slope_is_zero) return;
        clear(slope, system.padded);
        for (Index r = 0; r < system.rows; ++r)
            if (spans[r].moves()) system.copy_row(slope, adjoint.slope, r);
        system.pull_back(tape, slope, part);
        adjoint.slope_is_zero = true;
        for (Index r = 0; r < system.rows; ++r) {
            for (Index i = r * system.width; i < (r + 1) * system.width; ++i) {
                if (spans[r].moves()) {
                    adjoint.z[i] += part[i];
                    adjoint.slope[i] = 0;
                } else adjoint.slope_is_zero &= adjoint.slope[i] == 0;
            }
        }
    }
};
