// gradients/schedule.py: which steps hold the state that they start from.
#pragma once
#include "stepper.h"

// An accepted step, or a first slope.
struct Record {
    Record *previous, *next;
    Stepper* stepper;  // null for a first slope
    Span* spans;
    char* memory;  // null if the step is replayed
    Real* z0;      // null if that has to be recomputed first
    Record* held_before;
    Index number, level;
};

class Checkpoints {
public:
    Record* latest = nullptr;

    // One of the job's states is the one that is being recomputed.
    explicit Checkpoints(System& system) : system(system), unmade(system.job.max_checkpoints - 1) {}

    bool are_limited() const { return system.job.max_checkpoints; }

    // In the solve.
    void admit(Record& record, const Real* z0) {
        if (are_limited() && !unmade) {
            if (!latest->held_before) return;  // only the first fits
            Record** dispensable = last_dispensable();
            if (!dispensable) record.level = latest->level + 1;
            drop(dispensable ? *dispensable : latest);
        } else {
            --unmade;
            give_back(system.arena.take<Real>(system.padded));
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

    // After its step has been pulled back. The first always stays.
    void release_latest() {
        if (are_limited() && latest->held_before) drop(latest);
    }

    // The next step to hold on the way from the latest to `target`.
    Index next_to_hold(Index target) const {
        const Index slots = free_count + 1, states = target - latest->number + 1;
        if (slots == 1) return target;
        Index sweeps = 1;
        while (reach(slots, sweeps) < states) ++sweeps;
        return latest->number +
               Index(larger(larger(1.0, reach(slots, sweeps - 2)), states - reach(slots - 1, sweeps)));
    }

private:
    System& system;
    Index unmade, free_count = 0;
    Real* free = nullptr;  // each free state starts with the address of the next

    void give_back(Real* state) {
        *(Real**)state = free;
        free = state;
        ++free_count;
    }

    // The link to the last state, other than the first, that lies before one of a higher level.
    Record** last_dispensable() const {
        for (Record* after = latest; after->held_before->held_before; after = after->held_before)
            if (after->held_before->level < after->level) return &after->held_before;
        return nullptr;
    }

    void drop(Record*& link) {
        give_back(link->z0);
        link->z0 = nullptr;
        link = link->held_before;
    }

    static double reach(Index slots, Index sweeps) {
        double binomial = sweeps >= 0;
        for (Index i = 1; i <= smaller(slots, sweeps); ++i)
            binomial = binomial * (larger(slots, sweeps) + i) / i;
        return binomial;
    }
};
