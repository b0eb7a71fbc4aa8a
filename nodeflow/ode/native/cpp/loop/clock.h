// Mirrors time/clock.py: the field is evaluated only inside the interval, and on the correct side of a jump.
#pragma once
#include "memory.h"

static inline double ulp(double t) { return __builtin_nextafter(magnitude(t), infinity) - magnitude(t); }

// The index of the first of the ascending `times` that is not below t.
static Index first_from(Times times, double t) {
    Index low = 0, high = times.count;
    while (low < high) {
        const Index middle = (low + high) / 2;
        if (times.values[middle] < t) low = middle + 1;
        else high = middle;
    }
    return low;
}

struct Clock {
    double start, end, direction, low, high;
    const Job* job;

    void set(const Job& of, double from, double to) {
        job = &of;
        start = from;
        end = to;
        direction = to >= from ? 1 : -1;
        const double first = smaller(from, to), last = larger(from, to);
        low = Real(first) >= first ? first : beside(first, 1);
        high = Real(last) <= last ? last : beside(last, -1);
        if (low > high) {
            low = first;
            high = last;
        }
    }

    bool jumps_at(double t) const {
        const Index i = first_from(job->jumps, t);
        return job->jumps_everywhere || (i < job->jumps.count && job->jumps.values[i] == t);
    }
    double leaving(double t) const { return inside(jumps_at(t) ? beside(t, direction) : t); }
    double arriving(double t) const { return inside(jumps_at(t) ? beside(t, -direction) : t); }
    double inside(double t) const { return t < low ? low : t > high ? high : t; }

    // The first stop beyond t, or the end.
    double stop_after(double t) const {
        const Times stops = job->stops;
        Index i = first_from(stops, t);
        i += direction < 0 ? -1 : i < stops.count && stops.values[i] == t;
        return 0 <= i && i < stops.count && direction * (end - stops.values[i]) > 0 ? stops.values[i] : end;
    }

private:
    static double beside(double t, double side) {
        t = Real(t);
        return t + side * (sizeof(Real) == 8 ? larger(ulp(t), __DBL_MIN__)
                                             : larger<double>(ulp(t) * 0x1p29, __FLT_MIN__));
    }
};
