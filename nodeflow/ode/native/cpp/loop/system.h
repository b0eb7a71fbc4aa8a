// The field with its working memory, the shape of the state, and the norms of step/tolerance.py.
#pragma once
#include "controller.h"

// One row's part in a step. All rows step together, and a row that waits has t1 == t0.
struct Span {
    double t0, t1;
    Index first_output, end_output;
    bool is_interpolated;  // whether an output lies strictly inside

    bool moves() const { return t1 != t0; }
    double size() const { return magnitude(t1 - t0); }
};

struct System {
    Job& job;
    const Field field;
    Arena arena;
    const Index rows, width, size, padded, tape_bytes;
    Controller* const controllers;
    Real *const t, *const h, *const rtol, *const atol;
    char *const fixed, *const scratch;
    const Real* const first_direction = (const Real*)job.first_direction;
    void* const* sums = nullptr;
    bool fault = false;

    explicit System(Job& job)
        : job(job),
          field(*job.field),
          rows(job.rows),
          width(job.width),
          size(rows * width),
          padded(size + (-size & (lanes - 1))),
          tape_bytes(field.tape_bytes + (-field.tape_bytes & 63)),
          controllers(arena.zeros<Controller>(rows)),
          t(arena.zeros<Real>(rows)),
          h(states(1)),
          rtol(levels(job.rtol, job.same_rtol)),
          atol(levels(job.atol, job.same_atol)),
          fixed(arena.take<char>(field.fixed_bytes)),
          scratch(arena.take<char>(field.scratch_bytes)) {
        for (Index r = 0; r < rows; ++r)
            controllers[r].begin(job, output_time(0, r), output_time(job.outputs.count - 1, r),
                                 job.progress[r].size);
        field.prepare(fixed, nullptr, scratch, fault, job.tensors);
    }

    __attribute__((noinline)) Real* states(Index count) { return arena.zeros<Real>(count * padded); }
    double output_time(Index i, Index r) const { return job.outputs.values[i * rows + r]; }
    void copy_row(Real* to, const Real* from, Index r) const {
        for_row(width, [&, first = r * width](Index i, auto x) {
            store(to + first + i, load(x, from + first + i));
        });
    }

    // Evaluates the field at the times in `t`, which the caller has set.
    void evaluate(char* tape, const Real* z, Real* slope) {
        ++job.evaluations;
        field.evaluate(fixed, tape, scratch, fault, t, z, slope);
    }
    __attribute__((noinline)) void evaluate_start(const Span* spans, char* tape, const Real* z0,
                                                  Real* slope) {
        for (Index r = 0; field.reads_time && r < rows; ++r)
            t[r] = Real(controllers[r].clock.leaving(spans[r].t0));
        evaluate(tape, z0, slope);
    }
    void pull_back(char* tape, const Real* cotangent, Real* grad_z) {
        field.pull_back(fixed, tape, scratch, fault, cotangent, grad_z, sums);
    }
    void push_forward(char* tape, const Real* tangent, Real* change) {
        field.push_forward(fixed, tape, scratch, fault, tangent, change);
    }

    __attribute__((noinline)) void set_steps(const Span* spans) {
        for (Index r = 0; r < rows; ++r)
            for (Index i = r * width; i < (r + 1) * width; ++i) h[i] = Real(spans[r].t1 - spans[r].t0);
    }
    __attribute__((noinline)) void set_stage_times(const Span* spans, double fraction) {
        if (!field.reads_time) return;
        for (Index r = 0; r < rows; ++r) {
            const Span& span = spans[r];
            const Clock& clock = controllers[r].clock;
            t[r] = Real(!span.moves()   ? clock.leaving(span.t0)
                        : fraction == 1 ? clock.arriving(span.t1)
                                        : clock.inside(span.t0 + fraction * (span.t1 - span.t0)));
        }
    }

    // x in units of the tolerance of a step from z0 to z1. It is NaN where z1 is not finite.
    // A tangent has an absolute tolerance of its own, and is never held to less than the field's rounding.
    __attribute__((noinline)) void scale(Real* x, const Real* z0, const Real* z1,
                                         const Real* own_atol = nullptr) const {
        const Real *absolute = own_atol ? own_atol : atol, rounding = own_atol ? Real(job.noise) : 0;
        for (Index i = 0; i < padded; i += lanes) {
            const Vector before = at(z0, i), after = at(z1, i);
            const Vector a = before < 0 ? -before : before, b = after < 0 ? -after : after;
            at(x, i) = (after - after + at(x, i)) /
                       ((a > b ? a : b) * (at(rtol, i) + rounding) + at(absolute, i) + rounding);
        }
    }

    // The largest root mean square among the members of one row. NaN counts as infinity.
    __attribute__((noinline)) double norm(const Real* x, Index r) const {
        double largest = 0;
        x += r * width;
        for (Index m = 0; m < job.members; x += job.member_sizes[m++]) {
            const double mean =
                double(sum_of_products(x, x, job.member_sizes[m])) / larger<Index>(job.member_sizes[m], 1);
            largest = mean == mean ? larger(largest, mean) : infinity;
        }
        return __builtin_sqrt(largest);
    }

    double dot(const Real* x, const Real* y, Index r) const {
        return sum_of_products(x + r * width, y + r * width, width);
    }
    double length(const Real* x, Index r) const { return __builtin_sqrt(dot(x, x, r)); }

    static Real sum_of_products(const Real* x, const Real* y, Index n) {
        Real total = 0;
        Index i = 0;
        if (n >= 2 * lanes) {
            Vector totals = {};
            for (; i + lanes <= n; i += lanes) totals += load(totals, x + i) * load(totals, y + i);
            for (Index j = 0; j < lanes; ++j) total += totals[j];
        }
        for (; i < n; ++i) total += x[i] * y[i];
        return total;
    }

    // Replaces NaN and infinity by zero.
    void make_finite(Real* x, Index count = 1) const {
        for (Index i = 0; i < count * padded; ++i) x[i] = x[i] - x[i] == 0 ? x[i] : 0;
    }

    bool is_finite(const Real* x, Index r) const {
        bool finite = true;
        for (Index i = r * width; i < (r + 1) * width; ++i) finite &= x[i] - x[i] == 0;
        return finite;
    }

private:
    Real* levels(const void* each, double same) {
        Real* level = states(1);
        for (Index i = 0; i < padded; ++i)
            level[i] = i >= size ? 1 : each ? ((const Real*)each)[i] : Real(same);
        return level;
    }
};
