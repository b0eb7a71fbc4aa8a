// Mirrors control/discontinuities.py: detecting a jump in the field whose time depends on z or a parameter.
#pragma once
#include "system.h"

class DiscontinuityCheck {
public:
    explicit DiscontinuityCheck(System& system)
        : system(system),
          job(system.job),
          least(system.states(1)),
          tape(system.arena.take<char>(system.tape_bytes)) {
        for (Point& point : points)
            point = {system.arena.take<double>(system.rows), system.states(1), system.states(1),
                     system.arena.zeros<Real>(job.moving_outcomes + job.fixed_outcomes)};
    }

    // Returns whether the field jumps within this step. It must be called for every accepted step.
    bool jumps_in(const Span* spans, const Real* z0, const Real* z1) {
        Point &start = points[0], &end = points[1], &last = points[2];
        if (!has_started) {
            for (Index r = 0; r < system.rows; ++r) last.t[r] = spans[r].t0;
            copy(last.z, z0, system.size);
            evaluate(last, true);
            has_started = true;
        }
        assign(start, last);
        for (Index r = 0; r < system.rows; ++r)
            if (spans[r].moves()) last.t[r] = spans[r].t1, system.copy_row(last.z, z1, r);
        evaluate(last, false);
        if (!differ(start, last, 0, job.moving_outcomes)) return false;
        assign(end, last);
        return bisect(&start, &end, &points[3]);
    }

private:
    struct Point {
        double* t;
        Real *z, *slope, *outcomes;
    };

    System& system;
    const Job& job;
    Point points[4];
    Real* const least;
    char* const tape;
    bool has_started = false;

    // Halves the step repeatedly. A jump keeps its size as the interval shrinks, while a kink does not.
    bool bisect(Point* start, Point* end, Point* middle) {
        find_least_jump(*start, *end);
        double left = excess(*start, *end), halfway = left;
        for (Index i = 0; i < job.control->halvings && left > 1; ++i) {
            if (i == job.control->halvings / 2) halfway = left;
            for (Index r = 0; r < system.rows; ++r) middle->t[r] = (start->t[r] + end->t[r]) / 2;
            for (Index j = 0; j < system.size; ++j) middle->z[j] = (start->z[j] + end->z[j]) / 2;
            evaluate(*middle, false);
            const double before = excess(*start, *middle), after = excess(*middle, *end);
            swap(before >= after ? end : start, middle);
            left = larger(before, after);
        }
        return left > larger(halfway / 2, 1.0) &&
               !differ(*start, *end, job.moving_outcomes, job.fixed_outcomes);
    }

    void find_least_jump(const Point& start, const Point& end) {
        double length = 0;
        for (Index r = 0; r < system.rows; ++r)
            length = larger(length,
                            magnitude(system.controllers[r].clock.end - system.controllers[r].clock.start));
        for (Index i = 0; i < system.size; ++i) {
            const double negligible =
                (system.atol[i] + (system.rtol[i] + job.rounding) * magnitude(end.z[i])) / length;
            const double noise = job.rounding * larger(magnitude(start.slope[i]), magnitude(end.slope[i]));
            least[i] = Real(job.control->least_share * magnitude(end.slope[i] - start.slope[i]) + negligible +
                            noise);
        }
    }

    // The largest change of the slope from a to b, in units of the least change that counts as a jump.
    double excess(const Point& a, const Point& b) const {
        if (!differ(a, b, 0, job.moving_outcomes)) return 0;
        double largest = 0;
        for (Index i = 0; i < system.size; ++i)
            largest = larger<double>(magnitude(b.slope[i] - a.slope[i]) / least[i], largest);
        return largest;
    }

    static bool differ(const Point& a, const Point& b, Index first, Index count) {
        bool any = false;
        for (Index i = first; i < first + count; ++i) any |= a.outcomes[i] != b.outcomes[i];
        return any;
    }

    void evaluate(Point& point, bool leaving) {
        for (Index r = 0; r < system.rows; ++r) {
            const Clock& clock = system.controllers[r].clock;
            system.t[r] = Real(leaving ? clock.leaving(point.t[r]) : clock.arriving(point.t[r]));
        }
        system.evaluate(tape, point.z, point.slope);
        system.field.compare(system.fixed, tape, system.scratch, system.fault, point.outcomes);
    }

    void assign(Point& to, const Point& from) const {
        copy(to.t, from.t, system.rows);
        copy(to.z, from.z, system.size);
        copy(to.slope, from.slope, system.size);
        copy(to.outcomes, from.outcomes, job.moving_outcomes + job.fixed_outcomes);
    }
};
