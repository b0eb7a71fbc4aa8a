// The interface between a generated field and the loop. codegen/source.py writes the functions' bodies, and
// explains `fixed` and `scratch`. A `tape` holds the values of one evaluation that its derivatives need.
#pragma once

using Index = long long;
using Bytes = char* __restrict;

// `fault` is set by an index out of range or an integer division by zero, for which torch would raise.
#define WORKSPACE Bytes fixed, Bytes tape, Bytes scratch, bool& fault
using In = const void*;
using Out = void* __restrict;

// Each macro gives the signature of one function. `f` is its name, or the name of a pointer to it.

// Copies the tensors that the field reads, and computes everything that depends on them alone.
#define PREPARE(f) void f(WORKSPACE, const In* tensors)
// Evaluates the field, and leaves on the tape what the functions below need.
#define EVALUATE(f) void f(WORKSPACE, In t, In z, Out slope)
// The vector-Jacobian product for z. The products for the captured tensors are added to `sums`.
#define PULL_BACK(f) void f(WORKSPACE, In cotangent, Out grad_z, void* const* sums)
// The outcomes of the field's comparisons: first the moving ones, then the fixed ones.
#define COMPARE(f) void f(WORKSPACE, Out outcomes)
// The vector-Jacobian product for z and t, which a stiff method and the power iteration need.
#define JACOBIAN_ROW(f) void f(WORKSPACE, In cotangent, Out grad_z, Out grad_t)
// For a stiff method: the gradient of the scalar product of `jacobian_row` with (along_z, along_t).
#define CURVATURE(f) void f(WORKSPACE, In cotangent, In along_z, In along_t, Out grad_z, void* const* sums)
// How the slope changes when z moves by `tangent` and each captured tensor moves in its own direction.
#define PUSH_FORWARD(f) void f(WORKSPACE, In tangent, Out change)
// For a stiff method: how the Jacobian's product with (along_z, along_t) changes under the same move.
#define PUSH_JACOBIAN(f) void f(WORKSPACE, In tangent, In along_z, In along_t, Out change)

// A generated library exports one of these as `field`. A function that no solve has needed yet is null.
struct Field {
    Index fixed_bytes, tape_bytes, scratch_bytes;
    bool reads_time;
    PREPARE((*prepare));
    EVALUATE((*evaluate));
    PULL_BACK((*pull_back));
    COMPARE((*compare));
    JACOBIAN_ROW((*jacobian_row));
    CURVATURE((*curvature));
    PUSH_FORWARD((*push_forward));
    PUSH_JACOBIAN((*push_jacobian));
};

#define EXPORTED extern "C" __attribute__((visibility("default")))
