// Mirrors gradients/schedule.py: choosing the steps that keep their initial state as a checkpoint.
#pragma once
#include "stepper.h"

// What the backward pass needs of an accepted step, or of the evaluation of a first slope.
struct Record {
    Record *previous, *next;
    Stepper* stepper;  // null for a first slope
    Span* spans;
    char* memory;  // null if the step is replayed
    Real* z0;      // the initial state, or null if it has to be recomputed
    Record* held_before;
    Index number, level;
};

class Checkpoints {
public:
    Record* latest = nullptr;

    // The state that is being recomputed counts towards `max_checkpoints`, so one slot fewer is allocated.
    explicit Checkpoints(System& system) : system(system), unallocated(system.job.max_checkpoints - 1) {}

    bool are_limited() const { return system.job.max_checkpoints; }

    // Stores a checkpoint during the forward pass. If no slot is free, an earlier checkpoint is dropped.
    void admit(Record& record, const Real* z0) {
        if (are_limited() && !unallocated) {
            if (!latest->held_before) return;  // only the first fits
            Record** dispensable = last_dispensable();
            if (!dispensable) record.level = latest->level + 1;
            drop(dispensable ? *dispensable : latest);
        } else {
            --unallocated;
            add_free_slot(system.arena.take<Real>(system.padded));
            system.job.saved_bytes += system.padded * sizeof(Real);
        }
        hold(record, z0);
    }

    void hold(Record& record, const Real* z0) {
        record.z0 = free;
        free = *(Real**)free;
        --free_count;
        copy(record.z0, z0, system.padded);
        record.held_before = latest;
        latest = &record;
    }

    // Frees the latest checkpoint once its step has been differentiated. The first one is always kept.
    void release_latest() {
        if (are_limited() && latest->held_before) drop(latest);
    }

    // The next step to checkpoint while recomputing from the latest checkpoint to the step `target`.
    Index next_to_hold(Index target) const {
        const Index slots = free_count + 1, states = target - latest->number + 1;
        if (slots == 1) return target;
        Index sweeps = 1;
        while (max_states(slots, sweeps) < states) ++sweeps;
        return latest->number + Index(larger(larger(1.0, max_states(slots, sweeps - 2)),
                                             states - max_states(slots - 1, sweeps)));
    }

private:
    System& system;
    Index unallocated, free_count = 0;
    Real* free = nullptr;  // each free state starts with the address of the next

    void add_free_slot(Real* state) {
        *(Real**)state = free;
        free = state;
        ++free_count;
    }

    // The link to the last checkpoint, other than the first, that precedes one of a higher level.
    Record** last_dispensable() const {
        for (Record* after = latest; after->held_before->held_before; after = after->held_before)
            if (after->held_before->level < after->level) return &after->held_before;
        return nullptr;
    }

    void drop(Record*& link) {
        add_free_slot(link->z0);
        link->z0 = nullptr;
        link = link->held_before;
    }

    // How many states can be visited in reverse if no step is computed more than `sweeps` times.
    static double max_states(Index slots, Index sweeps) {
        double binomial = sweeps >= 0;
        for (Index i = 1; i <= smaller(slots, sweeps); ++i)
            binomial = binomial * (larger(slots, sweeps) + i) / i;
        return binomial;
    }
};
