// What generated code offers the loop. codegen/source.py writes the functions' bodies.
#pragma once

using Index = long long;
using Bytes = char* __restrict;

// `fault` is set by a bad index or a division of integers by zero, which torch would raise for.
#define WORKSPACE Bytes fixed, Bytes tape, Bytes scratch, bool& fault
#define PREPARE static void prepare(WORKSPACE, const void* const* tensors)
#define EVALUATE static void evaluate(WORKSPACE, const void* t, const void* z, void* __restrict slope)
#define PULL_BACK \
    static void pull_back(WORKSPACE, const void* cotangent, void* __restrict grad_z, void* const* sums)
#define JACOBIAN_ROW \
    static void jacobian_row(WORKSPACE, const void* cotangent, void* __restrict grad_z, void* __restrict grad_t)
#define CURVATURE \
    static void curvature(WORKSPACE, const void* cotangent, const void* along_z, const void* along_t, \
                          void* __restrict grad_z, void* const* sums)
#define COMPARE static void compare(WORKSPACE, void* __restrict outcomes)
#define PUSH_FORWARD static void push_forward(WORKSPACE, const void* tangent, void* __restrict change)
#define PUSH_JACOBIAN \
    static void push_jacobian(WORKSPACE, const void* tangent, const void* along_z, const void* along_t, \
                              void* __restrict change)

struct Field {
    Index fixed_bytes, tape_bytes, scratch_bytes;
    bool reads_time;
    // Copies the tensors that the field reads, and computes what depends on nothing else.
    void (*prepare)(WORKSPACE, const void* const* tensors);
    // Leaves on the tape what the derivatives need.
    void (*evaluate)(WORKSPACE, const void* t, const void* z, void* slope);
    // The vector-Jacobian product for z. Those for the tensors are added to `sums`.
    void (*pull_back)(WORKSPACE, const void* cotangent, void* grad_z, void* const* sums);
    // The outcomes of the field's comparisons, if it makes any: the moving ones, and then the fixed ones.
    void (*compare)(WORKSPACE, void* outcomes);
    // For a stiff method or a power iteration: the vector-Jacobian product for z and t,
    void (*jacobian_row)(WORKSPACE, const void* cotangent, void* grad_z, void* grad_t);
    // and for a stiff method the gradient of its scalar product with (along_z, along_t).
    void (*curvature)(WORKSPACE, const void* cotangent, const void* along_z, const void* along_t, void* grad_z,
                      void* const* sums);
    // Only once a solve has needed them: how the slope changes as z moves by `tangent` and each tensor in its
    // own direction, and for a stiff method how the Jacobian's product with (along_z, along_t) does.
    void (*push_forward)(WORKSPACE, const void* tangent, void* change);
    void (*push_jacobian)(WORKSPACE, const void* tangent, const void* along_z, const void* along_t, void* change);
};

#define EXPORTED extern "C" __attribute__((visibility("default")))
#define FIELD \
    static Field described(); \
    EXPORTED const Field* field() { \
        static const Field once = described(); \
        return &once; \
    } \
    static Field described()
